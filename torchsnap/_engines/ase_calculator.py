"""A potential as an ASE calculator."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from ase import Atoms
from ase.calculators import calculator
from torch import Tensor, nn

from .._common.arguments import require_type
from .._common.structures import Frame, Structures, require_real_dtype, volumes
from .._common.units import VOIGT
from .._descriptors.module import device_of, evaluating
from .._descriptors.neighbors import edge_centres, search
from .._potentials.any_module import ModuleCaller, is_plain
from .._potentials.base import require_energy_module
from .._potentials.potential import Potential
from .reuse import Snapshot, StepInputs, differences

# From a flat 3 x 3 matrix to the six components of its symmetric part.
_UNITS = np.eye(9).reshape(9, 3, 3)
_TO_VOIGT = (_UNITS[:, VOIGT[0], VOIGT[1]] + _UNITS[:, VOIGT[1], VOIGT[0]]) / 2
_FURTHER = {"stresses", "uncertainty", "grade"}  # properties that are computed only on request


def _to_numpy(values: Tensor) -> np.ndarray:
    return (
        values if values.is_cpu and values.dtype is torch.float64 else values.double().cpu()
    ).numpy()


class Calculator(calculator.Calculator):
    """Lets ASE use a potential, for energies, forces and stresses, in total and for each atom.

    A fitted potential also has the per-atom property "grade". One from `fit_linear` has
    "uncertainty" too.

    Args:
        potential: a `Potential`, an `EnergyModel` or an exported one; or any module with their
            `forward`, even one that takes its forces from autograd.
        dtype: the precision to compute in, from the vectors between the atoms on.
        device: where to compute, and to move the potential to. By default, where it is.

    Example:
        >>> snap = ts.SNAPDescriptor(["W"], rcutfac=4.7, twojmax=4)
        >>> potential = ts.Potential(snap, ts.models.MLP(snap))
        >>> atoms = bulk("W", cubic=True)
        >>> atoms.calc = ts.Calculator(potential)
        >>> atoms.get_forces().shape
        (2, 3)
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

    _snapshot: Snapshot | None = None
    _inputs: StepInputs | None = None
    _caller: ModuleCaller | None = None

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
        require_real_dtype(dtype)
        self.potential = potential if device is None else potential.to(device)
        self.dtype = dtype
        self.device = device_of(self.potential) if device is None else torch.device(device)

    @property
    def atoms(self) -> Atoms | None:
        """A copy of the structure of the last calculation."""
        return None if self._snapshot is None else self._snapshot.atoms

    @atoms.setter
    def atoms(self, atoms: Atoms | None) -> None:
        self._snapshot = None if atoms is None else Snapshot(atoms)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.atoms = vars(self).pop("atoms")

    def __getstate__(self) -> dict[str, Any]:
        """What is kept between steps is no part of a pickle."""
        return {
            k: v for k, v in vars(self).items() if k not in ("_snapshot", "_inputs", "_caller")
        } | {"atoms": self.atoms}

    def _of_any_module(self, structure: Structures) -> dict[str, Tensor]:
        caller = self._caller
        if caller is None or caller.module is not self.potential or caller.dtype != self.dtype:
            caller = self._caller = ModuleCaller(self.potential, self.dtype)
        with evaluating(self.potential):
            return caller.predict(structure)

    def _get_name(self) -> str:
        return "torchsnap"

    def _of_the_fit(self, name: str, structure: Structures) -> Tensor:
        """The uncertainty or the grade."""
        try:
            return getattr(self.potential, name)(*structure)
        except (ValueError, AttributeError, torch.jit.Error) as error:
            raise calculator.PropertyNotImplementedError(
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
        if self._snapshot is None:
            return list(calculator.all_changes)
        return differences(self._snapshot.current(), Frame.from_ase(atoms))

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
        if atoms is not None:
            self.atoms = atoms
        if self._snapshot is None:
            raise ValueError("atoms is needed, since there has been no calculation")
        frame = self._snapshot.current()
        potential = self.potential
        inputs = self._inputs = self._inputs or StepInputs()
        structure = inputs.update(frame, self.device)
        with torch.set_grad_enabled(False):
            # Our models have no mode to switch, which would take as long as a small cell's forces.
            if (
                is_plain(potential)
                and isinstance(potential, Potential)
                and not potential.has_users_code()
            ):
                single = self.dtype == torch.float32
                outputs = potential.outputs_of(structure, single, inputs.list_within)._asdict()
            else:
                outputs = self._of_any_module(structure)
            for name in _FURTHER.intersection(properties):
                with evaluating(potential):
                    outputs[name] = (
                        self._stresses(structure)
                        if name == "stresses"
                        else self._of_the_fit(name, structure)
                    )
        self.results = {name: _to_numpy(value) for name, value in outputs.items()}
        self.results["energy"] = self.results["free_energy"] = float(self.results["energy"][0])
        stress = self.results.pop("stress", None)
        if stress is not None and all(map(any, frame.cell.tolist())):
            self.results["stress"] = stress.ravel() @ _TO_VOIGT
