"""Speed and accuracy, measured beside LAMMPS. Run `python -m benchmarks --help` in the checkout."""
