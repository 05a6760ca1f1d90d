"""The map sources."""
