"""Synthetic diffusion scans with known truth."""
