"""The version of torchsnap."""

__version__ = "0.3.0"
