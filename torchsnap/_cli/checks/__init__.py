"""The checks and timings of `torchsnap info`."""
