"""The `torchsnap` command."""
