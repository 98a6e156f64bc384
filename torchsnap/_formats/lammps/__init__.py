"""LAMMPS's potential files and commands."""
