"""One recipe for any element of the mlearn benchmark (Zuo et al., J. Phys. Chem. A 124, 731).

    python -m benchmarks.accuracy FOLDER Mo Si

FOLDER holds ELEMENT_train.extxyz and ELEMENT_test.extxyz. The model is linear ACE. Its cutoff is a
multiple of the training data's nearest-neighbour distance, and that multiple and the ridge strength
are cross-validated on the training data. The test data is read only once the fit is final.
"""

from __future__ import annotations

import argparse
import time
from pathlib import Path

import numpy as np
from ase.neighborlist import neighbor_list

import torchsnap as ts

CUTOFF_FACTORS = (1.8, 2.1, 2.4, 2.7)
BASIS = {"nmax": [12, 8, 5, 3, 2], "lmax": [0, 6, 4, 3, 2], "max_degree": 15}
WEIGHTS = ts.fitting.Weights(energy=200, forces=1, stress=0)


def nearest_distance(data: ts.fitting.StructureDataset) -> float:
    """The median distance of an atom to its nearest neighbour."""
    distances = []
    for sample in data.samples[::5]:
        centres, lengths = neighbor_list("id", sample.atoms, 6.0)
        distances += [lengths[centres == atom].min() for atom in set(centres)]
    return float(np.median(distances))


def fit(element: str, data: ts.fitting.StructureDataset) -> ts.Potential:
    distance, fits = nearest_distance(data), []
    for factor in CUTOFF_FACTORS:
        ace = ts.ACEDescriptor([element], factor * distance, **BASIS)
        fits.append(ts.fitting.fit_linear(ace, data, weights=WEIGHTS, ridge="cv"))
        print(
            f"{ace}: ridge {fits[-1].ridge:g}, validation loss {fits[-1].validation_loss:.5f}",
            flush=True,
        )
    return min(fits, key=lambda result: result.validation_loss).potential


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("elements", nargs="+")
    options = parser.parse_args()
    for element in options.elements:
        start = time.perf_counter()
        potential = fit(
            element, ts.fitting.read_dataset(options.folder / f"{element}_train.extxyz")
        )
        errors = ts.fitting.errors(
            potential, ts.fitting.read_dataset(options.folder / f"{element}_test.extxyz")
        )
        print(
            f"{element}: test RMSE {1000 * errors.rmse('energy'):.2f} meV/atom, {errors.rmse('forces'):.3f} eV/Å; "
            f"cutoff {potential.cutoff:.2f} Å; {time.perf_counter() - start:.0f} s"
        )


if __name__ == "__main__":
    main()
