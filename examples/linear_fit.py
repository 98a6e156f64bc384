"""A linear ACE fit, its errors, its uncertainty, and files for LAMMPS.

Run `torchsnap samples` first, for its data.
"""

from ase.build import bulk

import torchsnap as ts

training = ts.fitting.read_dataset("train.extxyz")
test = ts.fitting.read_dataset("test.extxyz")
ace = ts.ACEDescriptor(["Cu", "Au"], cutoff=5.0, nmax=[8, 3, 1], lmax=[0, 2, 2])
fit = ts.fitting.fit_linear(ace, training, ridge="cv")
print(f"{ace.num_features} functions for each element, ridge {fit.ridge:g}")
print(ts.fitting.errors(fit.potential, test))

for name, atoms in (
    ("a test structure", test[0].atoms),
    ("copper under pressure", bulk("Cu", a=3.1)),
):
    print(f"uncertainty of {name}: {fit.potential.uncertainty(*ts.from_ase(atoms)).max():.4f} eV")
print("wrote", *ts.save(fit.potential, "CuAu.pace"))
