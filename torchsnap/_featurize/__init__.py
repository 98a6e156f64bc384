"""Descriptors of long trajectories, streamed and stored."""
