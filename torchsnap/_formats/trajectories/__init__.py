"""Trajectory files, indexed so that any frame can be read without parsing the others."""
