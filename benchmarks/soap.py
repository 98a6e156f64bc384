"""The time of DScribe's and featomic's SOAP power spectrum, beside the ACE basis of the same shape.

All three have 8 radial functions, l up to 4 and products of two densities. Their radial functions
differ, so the results cannot be compared number by number. featomic also stores both orders of two
radial functions.
"""

from __future__ import annotations

import os

import numpy as np
import torch

import torchsnap as ts

from .cases import RCUTFAC_W, tungsten
from .timing import race

_RADIAL = 8  # radial functions
_ANGULAR = 4  # the highest l
_WIDTH = 0.4  # Angstrom, of the atoms' Gaussians


def main() -> None:
    os.environ["RAYON_NUM_THREADS"] = "1"  # featomic's threads
    torch.set_num_threads(1)
    import featomic
    from dscribe.descriptors import SOAP

    atoms = tungsten()
    ace = ts.ACEDescriptor(["W"], RCUTFAC_W, [_RADIAL] * 2, [0, _ANGULAR])
    of_dscribe = SOAP(RCUTFAC_W, _RADIAL, _ANGULAR, _WIDTH, species=["W"], periodic=True)
    of_featomic = featomic.SoapPowerSpectrum(
        cutoff=featomic.cutoff.Cutoff(RCUTFAC_W, featomic.cutoff.ShiftedCosine(width=0.5)),
        density=featomic.density.Gaussian(width=_WIDTH),
        basis=featomic.basis.TensorProduct(
            max_angular=_ANGULAR, radial=featomic.basis.Gto(max_radial=_RADIAL - 1)
        ),
    )
    peers = {
        "DScribe": lambda: of_dscribe.create(atoms),
        "featomic": lambda: of_featomic.compute(atoms).block().values,
    }
    print(
        "| peer | its features | µs | torchsnap's µs | ratio | range |\n|---|---|---|---|---|---|"
    )
    for name, work in peers.items():
        ours, theirs = race(5, lambda: ace(*ts.from_ase(atoms)), work)
        ratios, scale = theirs / ours, 1e6 / len(atoms)
        print(
            f"| {name} | {work().shape[1]} | {scale * np.median(theirs):.3g} | "
            f"{scale * np.median(ours):.3g} | {np.median(ratios):.3g} | "
            f"{ratios.min():.3g} to {ratios.max():.3g} |"
        )


if __name__ == "__main__":
    main()
