"""Building and loading the native library."""
