"""Refuses stress labels of the wrong sign, before a fit spends its time on them.

The judge is a small linear ACE, whatever the fit's own model is. It is fitted to a few structures
with the stress as it is given, and with the other sign.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch

from ..._descriptors.ace.descriptor import ACEDescriptor
from .._data.batches import batches_of
from .._data.samples import Sample
from .._data.weights import LABELS, Weights
from .design import DesignMatrix

_CUTOFF = 5.0  # Angstrom
_NMAX, _LMAX = (8, 2), (0, 2)
_MOST_EXPLICIT_ELEMENTS = 3  # more are embedded, which keeps the basis small
_RIDGE = 1e-9  # on columns of unit norm
_MOST_LEFT = 0.2  # the share of the stress's loss that the other sign may leave, if it is to be the right one
_MOST_UNEXPLAINED = 0.4  # the same share of the labels' own squares; a poorer judge is not believed
_FEWEST = 5  # structures; the judge's own errors can turn the stress of fewer
_BATCH_ATOMS = 1024  # whose rows are made at once
_SLIGHT_STRESS = 0.002  # eV/Angstrom^3, or 0.3 GPa; a smaller error says nothing


def _least_loss(gram: np.ndarray) -> float:
    """From the products of the columns of [rows | labels]."""
    norms = np.sqrt(gram.diagonal()[:-1]).clip(min=np.finfo(float).tiny ** 0.5)
    matrix, targets = gram[:-1, :-1] / norms / norms[:, None], gram[:-1, -1] / norms
    return float(
        gram[-1, -1] - targets @ np.linalg.solve(matrix + _RIDGE * np.eye(len(norms)), targets)
    )


def _rows(samples: Sequence[Sample]) -> tuple[np.ndarray, np.ndarray]:
    """The products of the columns for energies and forces, and the rows [S, 6, columns] of the stress."""
    elements = sorted({symbol for sample in samples for symbol in sample.atoms.symbols.species()})
    embed = len(elements) > _MOST_EXPLICIT_ELEMENTS
    judge = ACEDescriptor(elements, _CUTOFF, _NMAX, _LMAX, embed=embed)
    design = DesignMatrix(judge, False, True, None)
    weights = torch.tensor([getattr(Weights(), label) for label in LABELS], dtype=torch.float64)
    of_others, of_stress = np.zeros((design.columns, design.columns)), []
    for batch in batches_of(samples, _BATCH_ATOMS):
        rows = design.rows(batch, weights.expand(len(batch), -1)).rows.numpy()
        energies, stresses, forces = np.split(rows, [len(batch), 7 * len(batch)])
        of_others += energies.T @ energies + forces.T @ forces
        of_stress.append(stresses.reshape(len(batch), 6, -1))
    return of_others, np.concatenate(of_stress)


@torch.no_grad()
def require_sign_of_stress(samples: Sequence[Sample]) -> None:
    """`samples` all have a stress. Each group is judged by itself, and then all together."""
    if len(samples) < _FEWEST:
        return
    with torch.device("cpu"):
        of_others, of_stress = _rows(samples)
    without = _least_loss(of_others)

    def is_reversed(of_some: np.ndarray) -> bool:
        if len(of_some) < _FEWEST:
            return False
        # Only the variation counts, since a small model may well have the mean pressure wrong.
        rows = np.concatenate(of_some - of_some.mean(0))
        as_given = _least_loss(of_others + rows.T @ rows) - without
        rows[:, -1] *= -1
        turned = _least_loss(of_others + rows.T @ rows) - without
        is_slight = as_given < len(rows) * (Weights().stress * _SLIGHT_STRESS) ** 2
        is_explained = turned < _MOST_UNEXPLAINED * (rows[:, -1] ** 2).sum()
        return not is_slight and is_explained and turned < _MOST_LEFT * as_given

    groups = np.array([sample.group for sample in samples])
    named = [x for x in np.unique(groups).tolist() if is_reversed(of_stress[groups == x])]
    if named or is_reversed(of_stress):
        raise ValueError(
            f"the stress has the wrong sign{f' in the groups {named}' * bool(named)}: only with the "
            "other does it suit the energies and forces. ASE's sign has tension positive, and VASP's "
            "and a virial's the opposite. Name the data's with --stress-units or stress_units=, such "
            "as ase-reversed, or leave the stress out with --stress-weight 0 or Weights(stress=0)"
        )
