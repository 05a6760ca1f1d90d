"""Tract-based spatial statistics (Smith and others, 2006), on grids of 1 mm cubes."""
