"""Every declaration of a setting, by command."""
