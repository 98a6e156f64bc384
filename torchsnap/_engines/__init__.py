"""Potentials for other programs: ASE, TorchScript, metatomic and the LAMMPS plugin."""
