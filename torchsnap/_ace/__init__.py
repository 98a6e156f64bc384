"""The atomic cluster expansion: radial tables, bases, descriptor and potentials."""
