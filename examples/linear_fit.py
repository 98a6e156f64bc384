"""A linear ACE fit, its errors, its uncertainty, and files for LAMMPS."""

from ase.build import bulk
from emt_data import alloys

import torchsnap as ts

training, test = alloys(40), alloys(10, seed=1)
ace = ts.ACEDescriptor(["Cu", "Au"], cutoff=5.0, nmax=[8, 3, 1], lmax=[0, 2, 2])
fit = ts.fitting.fit_linear(ace, training, ridge="cv")
print(f"{ace.num_features} functions for each element, ridge {fit.ridge:g}")
print(ts.fitting.errors(fit.potential, test))

for name, atoms in (("a test structure", test[0]), ("copper under pressure", bulk("Cu", a=3.1))):
    print(f"uncertainty of {name}: {fit.potential.uncertainty(*ts.from_ase(atoms)).max():.4f} eV")
print("wrote", *ts.save(fit.potential, "CuAu.pace"))
