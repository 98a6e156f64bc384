"""The rows of a linear fit, reduced to triangular factors, and the potential of a solution."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized

import torch
from ase import Atoms
from torch import Tensor
from tqdm import tqdm

from .._common import distributed
from .._common.memory import require_memory
from .._descriptors.atom_descriptor import AtomDescriptor
from .._potentials.models.polynomial import Linear, Quadratic
from .._potentials.potential import Potential
from .._potentials.zbl import ZBL
from ._active_set import ActiveSets
from ._data import (
    Sample,
    StructureDataset,
    Weights,
    as_sample,
    batches_of,
    check_groups,
    weight_table,
)
from ._design import DesignMatrix
from ._least_squares import RidgePath, StreamedFactor, r_factor


class LinearProblem:
    """Reads the data once, over all processes.

    Attributes:
        factors: the R factor of [A | y] of each fold.
        counts: the number of rows of each.
    """

    def __init__(
        self,
        descriptor: AtomDescriptor,
        design: DesignMatrix,
        data: Iterable[Sample | Atoms],
        weights: Weights,
        by_group: Mapping[str, Weights],
        folds: int,
        progress: bool,
    ) -> None:
        require_memory(
            "the fit", (3 * folds + 7) * design.columns**2, "Use fewer features or folds."
        )
        self._descriptor, self._design, self._data = descriptor, design, data
        self._active = ActiveSets(design.num_elements, descriptor.num_features)
        rank, size = distributed.rank_and_size()
        groups: set[str] = set()
        elements: set[str] = set()
        # The places in the data of this process's samples that are not yet in a batch.
        positions: list[int] = []

        def samples_of_this_process() -> Iterator[Sample]:
            total = len(data) if isinstance(data, Sized) else None
            bar = tqdm(data, "rows", total, disable=not progress or rank > 0, unit=" structures")
            for index, item in enumerate(bar):
                sample = as_sample(item)
                groups.add(sample.group)
                if len(elements) < design.num_elements:
                    elements.update(sample.atoms.symbols.species())
                if index % size == rank:
                    positions.append(index)
                    yield sample

        *factors, atoms = (StreamedFactor(design.columns, design.device) for _ in range(folds + 1))
        for samples in batches_of(samples_of_this_process(), min(2048, 400_000 // design.columns)):
            rows, sample_of_row, of_atoms, parts = design.rows(
                samples, weight_table(samples, weights, by_group)
            )
            atoms.add(of_atoms)
            self._active.add(parts.features[:, : descriptor.num_features], parts.types)
            # The last entry is for the rows without weight.
            fold_of = sample_of_row.new_tensor(
                [*(index % folds for index in positions[: len(samples)]), -1]
            )
            del positions[: len(samples)]
            for fold, factor in enumerate(factors):
                factor.add(rows[fold_of[sample_of_row] == fold])
        check_groups(by_group, groups)
        shares = [
            distributed.gather((factor.factor().cpu(), factor.rows)) for factor in (*factors, atoms)
        ]
        counts = [sum(rows for _, rows in share) for share in shares[:-1]]
        if min(counts) == 0:
            where = " in one of the folds" if folds > 1 else ""
            raise ValueError(f"data has no label with a weight above zero{where}")
        self._missing = sorted(set(descriptor.elements) - elements)
        merged = [r_factor([factor for factor, _ in share]) for share in shares]
        if not all(factor.square().sum().isfinite() for factor in merged):
            raise ValueError(
                "the rows of the fit are NaN or infinite; a setting, weight or label is too large"
            )
        *self.factors, self._atoms = merged
        self.counts = counts

    def potential(self, coefficients: Tensor, path: RidgePath, ridge: float) -> Potential:
        """With its grade, and with the uncertainty that the solution of `path` at this ridge has."""
        if self._missing:
            raise ValueError(
                f"the descriptor has the elements {self._missing}, which are not in the data"
            )
        descriptor, design = self._descriptor, self._design
        model = (Linear if design.descriptor is descriptor else Quadratic)(descriptor)
        model.load_file_order(design.by_element(coefficients))
        potential = Potential(
            descriptor, model, design.reference if isinstance(design.reference, ZBL) else None
        )
        # Totals and forces do not say how energy is shared among atoms. With the atoms' own rows, that
        # freedom does not count as uncertainty, and only a new kind of environment does.
        anchored = RidgePath(r_factor([*self.factors, self._atoms]), design.free)
        roots = design.by_element(
            path.noise(ridge, sum(self.counts)) * anchored.covariance_root(ridge)
        )
        potential.set_uncertainty(torch.linalg.qr(roots.transpose(1, 2), mode="r").R)
        again = (
            StructureDataset(self._data).samples
            if isinstance(self._data, Sequence | StructureDataset)
            else None
        )
        self._active.attach(potential.to(design.device), again)
        return potential
