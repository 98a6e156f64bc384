"""The weighted residuals of a `Potential`, from edges that are found once."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ..._common import distributed
from .._data.batches import batches_of, weight_table
from .._data.samples import Sample
from .._data.weights import LABELS
from .edge_batches import EdgeBatch, Load, join_edges
from .edge_model import EdgeModel
from .objective import VALIDATION_ATOMS, count_rows, validation_losses

_VOIGT_ENTRIES = np.triu(np.ones((3, 3))).ravel()


class EdgeObjective:
    """The same loss as `Objective`'s. A batch comes with the factors and targets of its residuals:

    residuals = factors * [energies, slopes, derivatives by strain] - targets
    """

    def __init__(self, model: EdgeModel, samples: Sequence[Sample]) -> None:
        self._model = model
        self._with_strain = count_rows(samples)[LABELS.index("stress")] > 0
        self._rows: dict[int, list[np.ndarray]] = {}
        self._samples = samples  # so that their ids stay theirs
        self._held_out: list[EdgeBatch] | None = None

    def _rows_of(self, sample: Sample) -> list[np.ndarray]:
        """For each label, its rows [3, count]: weights, scales from prediction to label, and labels."""
        if (rows := self._rows.get(id(sample))) is None:
            atoms, weights = sample.atoms, weight_table([sample])[0].tolist()
            per_volume = 0.0 if sample.stress is None else 1 / atoms.cell.volume
            rows = [np.zeros((3, count)) for count in (1, 3 * len(atoms), 9)]
            labels = (
                None if sample.energy is None else sample.energy / len(atoms),
                sample.forces,
                sample.stress,
            )
            for part, weight, scale, label in zip(
                rows, weights, (1 / len(atoms), -1, per_volume), labels, strict=True
            ):
                part[0], part[1], part[2] = weight, scale, 0 if label is None else np.ravel(label)
            rows[2][0] *= _VOIGT_ENTRIES
            self._rows[id(sample)] = rows
        return rows

    def _joined_rows(self, samples: Sequence[Sample]) -> list[np.ndarray]:
        """The same for a batch, in which the isolated atoms have no weight."""
        of_lone = [np.zeros((3, count)) for count in (1, 3 * self._model.elements, 9)]
        by_label = zip(*map(self._rows_of, samples), of_lone, strict=True)
        return [np.concatenate(parts, 1) for parts in by_label][: 2 + self._with_strain]

    def _load(self, samples: Sequence[Sample], is_held_out: bool) -> Load:
        edges = join_edges([self._model.edges_of(sample.atoms) for sample in samples])
        by_label = self._joined_rows(samples)
        weights, scales, labels = np.concatenate(by_label, 1)
        if not is_held_out:
            return edges, [weights * scales, -weights * labels]
        # What turns squared errors into the loss, and into the sum for each label.
        label_of = np.arange(len(by_label)).repeat([part.shape[1] for part in by_label])
        is_of = (label_of == np.arange(len(LABELS))[:, None]) & (weights > 0)
        return edges, [scales, -labels, np.vstack([weights**2, is_of])]

    def _residuals(self, batch: EdgeBatch, occasion: object) -> Tensor:
        found = self._model.predict(batch, self._with_strain, occasion)
        joined = torch.cat([part.flatten() for part in found if part is not None])
        return batch.numbers[1].addcmul(batch.numbers[0], joined)

    def load(self, batches: Iterable[Sequence[Sample]]) -> Iterator[EdgeBatch]:
        """Readies batches for `total`."""
        return self._model.upload(self._load(samples, False) for samples in batches)

    def total(self, batch: EdgeBatch, occasion: object) -> Tensor:
        """The sum of the squared weighted residuals."""
        return self._residuals(batch, occasion).square().sum()

    @torch.no_grad()
    def validate(self, samples: Sequence[Sample]) -> dict[str, float]:
        """As `Objective.validate`. The samples stay on the device, so they must always be the same."""
        if self._held_out is None:
            batches = batches_of(distributed.share_of(samples), VALIDATION_ATOMS)
            self._held_out = list(self._model.upload(self._load(batch, True) for batch in batches))
        sums, occasion = (
            torch.zeros(1 + len(LABELS), dtype=torch.float64, device=self._model.device),
            object(),
        )
        for batch in self._held_out:
            sums += batch.numbers[2] @ self._residuals(batch, occasion).square()
        return validation_losses(sums, samples)
