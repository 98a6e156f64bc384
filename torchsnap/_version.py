"""The version of torchsnap."""

__version__ = "0.2.0"
