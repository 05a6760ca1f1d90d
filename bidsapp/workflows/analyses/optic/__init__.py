"""Optic."""
