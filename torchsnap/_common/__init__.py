"""What every layer uses: argument checks, errors, structures, units, safe writing and processes."""
