"""The version of torchsnap."""

__version__ = "0.1.0"
