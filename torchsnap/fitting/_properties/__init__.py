"""Properties of a crystal that can be compared with experiment or with a reference calculation."""
