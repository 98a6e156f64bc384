"""A linear fit of a new potential: its data, its factors, and the potential of a solution."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import torch
from ase import Atoms
from torch import Tensor

from ..._descriptors.atom_descriptor import AtomDescriptor
from ..._potentials.models.polynomial import Linear, Quadratic
from ..._potentials.potential import Potential
from ..._potentials.zbl import ZBL
from .._assess.grade import ActiveSets
from .._assess.premises import require_distinct_elements
from .._data.examination import ExaminedData, Examiner, examine
from .._data.samples import Sample, StructureDataset
from .._data.splitting import assign_folds, count_folds, in_folds
from .._data.weights import Weights
from .design import DesignMatrix, DesignRows
from .factors import StreamedFactor, merge_factors, r_factor
from .least_squares import RidgePath
from .reduction import over_processes, reduce_rows
from .stress_sign import require_sign_of_stress


class LinearProblem:
    """Examines the data and reads it once, over all processes.

    Data in memory is examined whole before any row is made, and other data as it streams by.

    Attributes:
        factors: those of the folds.
        data: the examined data, unless it was a stream.
    """

    def __init__(
        self,
        descriptor: AtomDescriptor,
        design: DesignMatrix,
        data: Iterable[Sample | Atoms],
        weights: Weights | None,
        group_weights: Mapping[str, Weights] | None,
        folds: int,
        progress: bool,
    ) -> None:
        require_distinct_elements(descriptor)
        self._descriptor, self._design = descriptor, design
        self.data: ExaminedData | None = None
        if isinstance(data, Sequence | StructureDataset | ExaminedData):
            self.data = examine(data, weights, group_weights, descriptor.elements)
        again = None if self.data is None else self.data.samples
        active = self._active = ActiveSets(design.num_elements, descriptor.num_features, again)
        atoms = StreamedFactor(design.columns, design.device)

        def watch(made: DesignRows) -> None:
            atoms.add(made.of_atoms)
            active.add(made.parts.features[:, : descriptor.num_features], made.parts.types)

        if self.data is not None:
            self.examiner = self.data.examiner
            require_sign_of_stress(self.examiner.stressed.samples())
            dealt = assign_folds(self.data.entries, folds)
            self._require_enough(count_folds(dealt), folds)
            self.factors = reduce_rows(design, dealt, folds, progress, watch)
        else:
            self.examiner = Examiner(weights, group_weights, descriptor.elements)
            stream = in_folds(self.examiner.admit(data), folds)
            self.factors = reduce_rows(design, stream, folds, progress, watch)
            self.examiner.require_training_data()
            self.examiner.announce("training")
            require_sign_of_stress(self.examiner.stressed.samples())
            self._require_enough(sum(count > 0 for count in self.factors.counts), folds)
        self._atoms = over_processes(atoms)[0]

    def _require_enough(self, filled_folds: int, folds: int) -> None:
        seen = self.examiner.bound_elements | self.examiner.lone_elements
        if missing := sorted(set(self._descriptor.elements) - seen):
            raise ValueError(
                f"the descriptor has the elements {missing}, which are not in the data"
            )
        if folds > 1 and filled_folds < folds:
            raise ValueError(
                f"folds is {folds}, but the data has only {filled_folds} distinct structures to hold out"
            )

    def potential(self, coefficients: Tensor, path: RidgePath, ridge: float) -> Potential:
        """The potential of these coefficients, with its grade and with the uncertainty of `path`."""
        descriptor, design = self._descriptor, self._design
        model = (Linear if design.descriptor is descriptor else Quadratic)(descriptor)
        model.load_file_order(design.by_element(coefficients))
        potential = Potential(
            descriptor, model, design.reference if isinstance(design.reference, ZBL) else None
        )
        # Totals and forces do not say how energy is shared among atoms. With the atoms' own rows, that
        # freedom does not count as uncertainty, and only a new kind of environment does.
        anchored = RidgePath(
            merge_factors([*self.factors.folds, *self.factors.shared, self._atoms]), design.free
        )
        roots = design.by_element(
            path.noise(ridge, self.factors.rows) * anchored.covariance_root(ridge)
        )
        potential.set_uncertainty(torch.stack([r_factor(root.t()) for root in roots]))
        self._active.attach(potential.to(design.device))
        return potential
