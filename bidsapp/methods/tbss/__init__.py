"""Tract-based spatial statistics (Smith et al., 2006), on grids of 1 mm cubes."""
