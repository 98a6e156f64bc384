"""Predictions beside labels: the errors, and tables of them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

import numpy as np
import torch
from ase import Atoms, units
from torch import nn

from ..._common.internal import internal
from ..._common.structures import from_ase
from ..._descriptors.module import device_of, evaluating
from ..._potentials.any_module import ModuleCaller
from ..._potentials.base import require_energy_module
from .._data.batches import batches_of
from .._data.residuals import values_of
from .._data.samples import Sample, as_sample

# The unit in which each quantity is shown, and its size in ASE's units.
DISPLAY_UNITS = {
    "energy": ("meV/atom", 1e-3),
    "forces": ("eV/Å", 1.0),
    "stress": ("GPa", units.GPa),
}


def predict(
    potential: nn.Module, samples: Iterable[Sample], dtype: torch.dtype = torch.float64
) -> Iterator[tuple[Sample, Sample]]:
    """Each sample, and the same structure with the potential's labels."""
    device, caller = device_of(potential), ModuleCaller(potential, dtype)
    for batch in batches_of(samples, 4096):
        with evaluating(potential):
            outputs = caller.predict(from_ase([sample.atoms for sample in batch], device=device))
        forces = outputs["forces"].cpu().split([len(sample.atoms) for sample in batch])
        stresses = outputs["stress"].cpu().numpy() if "stress" in outputs else [None] * len(batch)
        for sample, energy, on_atoms, stress in zip(
            batch, outputs["energy"].tolist(), forces, stresses, strict=True
        ):
            yield sample, Sample(sample.atoms, energy, on_atoms.numpy(), stress, sample.group)


def as_text(name: str) -> str:
    """Escapes a user's text, so that Markdown shows it as it is."""
    printable = "".join(char if char.isprintable() else " " for char in name)
    return re.sub(r"([\\`*|<>\[\]&~$]|(?<!\w)_)", r"\\\1", printable)


class Errors:
    """Errors of "energy" (eV/atom), "forces" (eV/A, by component) and "stress" (eV/A^3, Voigt).

    Args:
        pairs: each labelled `Sample`, with a `Sample` of the predictions for it.
    """

    def __init__(self, pairs: Iterable[tuple[Sample, Sample]]) -> None:
        self._pairs: dict[str, dict[str, list[np.ndarray]]] = {
            quantity: {} for quantity in DISPLAY_UNITS
        }
        self._counts: dict[str, int] = {}
        for labelled, predicted in pairs:
            self._counts[labelled.group] = self._counts.get(labelled.group, 0) + 1
            for quantity, by_group in self._pairs.items():
                truth, guess = values_of(labelled, quantity), values_of(predicted, quantity)
                if truth is not None and guess is not None:
                    by_group.setdefault(labelled.group, []).append(np.stack([truth, guess]))

    @internal
    def labels_and_predictions(self, quantity: str, group: str | None) -> np.ndarray:
        """The two, as [2, count]."""
        if quantity not in DISPLAY_UNITS:
            raise ValueError(f"quantity must be one of {list(DISPLAY_UNITS)}, got {quantity!r}")
        chosen = (parts for name, parts in self._pairs[quantity].items() if group in (None, name))
        return np.hstack([np.empty((2, 0)), *(part for parts in chosen for part in parts)])

    def _mean(self, quantity: str, group: str | None, power: int) -> float | None:
        truth, guess = self.labels_and_predictions(quantity, group)
        return float(np.mean(np.abs(guess - truth) ** power) ** (1 / power)) if len(truth) else None

    def rmse(self, quantity: str, group: str | None = None) -> float | None:
        """The root mean square error, or None where there is no such label.

        Args:
            quantity: "energy" (eV/atom), "forces" (eV/Angstrom) or "stress" (eV/Angstrom^3).
            group: one group of the data; by default all.
        """
        return self._mean(quantity, group, 2)

    def mae(self, quantity: str, group: str | None = None) -> float | None:
        """The mean absolute error, or None where there is no such label.

        Args:
            quantity: "energy" (eV/atom), "forces" (eV/Angstrom) or "stress" (eV/Angstrom^3).
            group: one group of the data; by default all.
        """
        return self._mean(quantity, group, 1)

    def __bool__(self) -> bool:
        """Whether there was any label."""
        return any(self._pairs.values())

    def __str__(self) -> str:
        """A Markdown table by group."""
        quantities = [quantity for quantity, by_group in self._pairs.items() if by_group]
        rows = [["group", "structures"]]
        rows[0] += [
            f"{q} {kind} ({DISPLAY_UNITS[q][0]})" for q in quantities for kind in ("RMSE", "MAE")
        ]
        for group in [*sorted(self._counts if len(self._counts) > 1 else ()), None]:
            count = sum(self._counts.values()) if group is None else self._counts[group]
            rows.append(["total" if group is None else as_text(group), str(count)])
            for quantity in quantities:
                values = self.rmse(quantity, group), self.mae(quantity, group)
                rows[-1] += [
                    "-" if v is None else f"{v / DISPLAY_UNITS[quantity][1]:#.4g}" for v in values
                ]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        rows.insert(1, ["-" * width for width in widths])
        return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)


def errors(potential: nn.Module, data: Iterable[Sample | Atoms]) -> Errors:
    """Measures a potential's errors on labelled structures, without weights. Print the result for a table.

    Args:
        potential: a `Potential`, an `EnergyModel` or an exported one; or any module with their
            `forward`.
        data: `Sample`s, or `ase.Atoms` with labels.
    """
    require_energy_module("potential", potential)
    return Errors(predict(potential, map(as_sample, data)))
