"""How good a potential is, and where it can be trusted."""
