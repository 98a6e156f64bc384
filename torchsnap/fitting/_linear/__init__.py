"""Least squares: the rows of a linear fit, their factors, and the ridge solution."""
