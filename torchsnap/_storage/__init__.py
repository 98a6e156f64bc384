"""Potentials to and from files."""
