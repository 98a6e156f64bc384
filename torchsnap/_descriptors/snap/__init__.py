"""The SNAP bispectrum."""
