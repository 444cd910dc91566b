"""A value to a tolerance: choosing grids and paths, and bounding the error."""
