"""The order and the units of stress and virial components."""

# The derivative's direction and the coordinate of each Voigt component: xx, yy, zz, yz, xz, xy.
VOIGT = ([0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1])
BAR = 1.6021765e6  # LAMMPS's number of bar in one eV per cubic Angstrom
