"""Readers and writers of other programs' files. They deal in plain data, not in modules."""
