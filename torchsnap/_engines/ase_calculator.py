"""A potential as an ASE calculator."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from ase import Atoms
from ase.calculators import calculator
from ase.stress import full_3x3_to_voigt_6_stress
from torch import Tensor, nn

from .._common.arguments import require_type
from .._common.structures import Structures, from_ase, volumes
from .._common.units import VOIGT
from .._descriptors.module import device_of
from .._descriptors.neighbors import edge_centres, search
from .._potentials.base import require_energy_module


class _MissingProperty(calculator.PropertyNotImplementedError, ValueError):
    """ASE's error for a missing property. Programs also catch it as a ValueError."""


class Calculator(calculator.Calculator):
    """Gives ASE energy, per-atom energies, forces, stress and per-atom stresses.

    A fitted potential also has the per-atom property "grade", and a linear or quadratic one
    "uncertainty".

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
        "stresses",
        "uncertainty",
        "grade",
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

    def _get_name(self) -> str:
        return "torchsnap"

    def _of_the_fit(self, name: str, structure: Structures) -> Tensor:
        """The uncertainty or the grade."""
        try:
            return getattr(self.potential, name)(*structure)
        except (ValueError, AttributeError, torch.jit.Error) as error:
            raise _MissingProperty(
                f"this potential has no {name}, which only a fit gives it"
            ) from error

    def _stresses(self, structure: Structures) -> Tensor:
        """[N, 6], which sum to the stress. As in LAMMPS, an edge's two atoms share its virial."""
        volume = volumes(structure.cell)
        if volume == 0 or not hasattr(self.potential, "from_edges"):
            raise calculator.PropertyNotImplementedError(
                "stresses needs a cell, and a potential with from_edges"
            )
        vectors, graph, _ = search(structure, structure.numbers, self.potential.cutoff)  # type: ignore[arg-type]
        edge_index = torch.stack([edge_centres(graph), graph.neighbors])
        gradient = self.potential.from_edges(vectors, edge_index, structure.numbers)["gradient"]  # type: ignore[operator]
        outer = vectors.unsqueeze(2) * gradient.unsqueeze(1)
        quarter = (outer + outer.mT)[:, VOIGT[0], VOIGT[1]] / (4 * volume)
        stresses = vectors.new_zeros(len(structure.numbers), 6)
        return stresses.index_add(0, edge_index[0], quarter).index_add(0, edge_index[1], quarter)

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
            for name in {"uncertainty", "grade"}.intersection(properties):
                outputs[name] = self._of_the_fit(name, structure)
            if "stresses" in properties:
                outputs["stresses"] = self._stresses(structure)
        self.results = {name: value.cpu().double().numpy() for name, value in outputs.items()}
        self.results["energy"] = self.results["free_energy"] = float(self.results["energy"][0])
        stress = self.results.pop("stress")[0]
        if self.atoms.cell.rank == 3:
            self.results["stress"] = full_3x3_to_voigt_6_stress(stress)
