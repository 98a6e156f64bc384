"""Labelled structures: reading, examining, splitting and batching them."""
