"""Asymmetry."""
