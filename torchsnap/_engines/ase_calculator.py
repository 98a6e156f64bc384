"""A potential as an ASE calculator."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from ase import Atoms
from ase.calculators import calculator
from ase.stress import full_3x3_to_voigt_6_stress
from torch import nn

from .._common.arguments import require_type
from .._common.structures import from_ase
from .._descriptors.module import device_of
from .._potentials.base import require_energy_module


class Calculator(calculator.Calculator):
    """Gives ASE energy, per-atom energies, forces and stress.

    A fitted linear or quadratic potential also has the per-atom property "uncertainty".

    Args:
        potential: a `Potential`, or an exported one.
        dtype: the precision to compute in.
        device: where to compute, and to move the potential to. By default, where it is.
    """

    implemented_properties = [  # noqa: RUF012
        "energy",
        "free_energy",
        "energies",
        "forces",
        "stress",
        "uncertainty",
    ]

    def __init__(
        self,
        potential: nn.Module,
        *,
        dtype: torch.dtype = torch.float64,
        device: torch.device | str | None = None,
    ) -> None:
        super().__init__()
        require_type("potential", potential, nn.Module, "a Potential, as ts.load gives")
        require_energy_module("potential", potential)
        self.potential = potential if device is None else potential.to(device)
        self.dtype = dtype
        self.device = device_of(self.potential) if device is None else torch.device(device)

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        """What has changed since the last calculation.

        Args:
            atoms: the structure to compare.
            tol: ignored: the comparison is exact, since ASE's takes as long as a small cell's forces.
        """
        if self.atoms is None:
            return list(calculator.all_changes)
        names = ("positions", "numbers", "cell", "pbc")
        return [n for n in names if not np.array_equal(getattr(self.atoms, n), getattr(atoms, n))]

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = tuple(calculator.all_changes),
    ) -> None:
        """Fills `results`. ASE calls this.

        Args:
            atoms: the structure; by default the last one.
            properties: the names of the results that are needed.
            system_changes: what has changed; everything is computed anew in any case.
        """
        super().calculate(atoms, properties, system_changes)
        structure = from_ase(self.atoms, self.dtype, self.device)
        with torch.no_grad():
            outputs = self.potential(*structure)
            if "uncertainty" in properties:
                outputs["uncertainty"] = self.potential.uncertainty(*structure)  # type: ignore[operator]
        self.results = {name: value.cpu().double().numpy() for name, value in outputs.items()}
        self.results["energy"] = self.results["free_energy"] = float(self.results["energy"][0])
        stress = self.results.pop("stress")[0]
        if self.atoms.cell.rank == 3:
            self.results["stress"] = full_3x3_to_voigt_6_stress(stress)
