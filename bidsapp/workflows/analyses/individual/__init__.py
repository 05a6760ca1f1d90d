"""Single cases."""
