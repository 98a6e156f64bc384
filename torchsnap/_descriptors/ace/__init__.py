"""The atomic cluster expansion: radial tables, bases and the descriptor."""
