"""The native library: building it, loading it, and calling its ops."""
