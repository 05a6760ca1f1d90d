"""Fibre tracking, and the bundles that are picked from its streamlines."""
