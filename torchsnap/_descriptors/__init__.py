"""Modules from structures to features."""
