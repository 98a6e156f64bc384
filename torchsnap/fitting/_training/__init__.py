"""Gradient descent: the one training loop, its parts, and `fit_network`."""
