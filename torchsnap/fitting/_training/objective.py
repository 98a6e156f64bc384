"""The data's loss of a model in training, and its errors on data that is held out."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from ..._common import distributed
from .._data.batches import batches_of, weight_table
from .._data.residuals import count_rows, join_rows, rows_by_label
from .._data.samples import Sample
from .._data.weights import LABELS

_VALIDATION_ATOMS = 4096  # in a batch

# Samples, and real numbers that are to go to the device with them.
Request = tuple[Sequence[Sample], Sequence[np.ndarray]]


class Predictor(Protocol):
    """A model as an `Objective` sees it.

    Attributes:
        lone_atoms: so many atoms without labels follow each batch, as one more structure.
    """

    device: torch.device
    lone_atoms: int

    def load(self, requests: Iterable[Request]) -> Iterator[Any]:
        """Batches on the device, whose `numbers` are those of the requests."""

    def predictions(self, batch: Any, with_strain: bool, step: object) -> Tensor:
        """As `_data/residuals.py` lists them. Calls with one `step` must see the same parameters."""


class Objective:
    """Evaluates a model on these samples, or on some of them."""

    def __init__(self, model: Predictor, samples: Sequence[Sample]) -> None:
        self._model = model
        self._with_strain = count_rows(samples)[LABELS.index("stress")] > 0
        self._samples = samples  # so that their ids stay theirs
        self._rows: dict[int, list[np.ndarray]] = {}
        self._held_out: list[Any] | None = None

    def _rows_of(self, sample: Sample) -> list[np.ndarray]:
        if (rows := self._rows.get(id(sample))) is None:
            rows = self._rows[id(sample)] = rows_by_label(
                sample, weight_table([sample])[0].tolist()
            )
        return rows

    def _request(self, samples: Sequence[Sample], is_held_out: bool) -> Request:
        """With factors and offsets from predictions to residuals. Held out, those have no weights."""
        structures = list(map(self._rows_of, samples))
        if lone := self._model.lone_atoms:
            structures.append([np.zeros((4, count)) for count in (1, 6, 3 * lone)])
        if not self._with_strain:
            structures = [[energy, forces] for energy, _, forces in structures]
        weights, scales, labels, kinds = join_rows(structures)
        if not is_held_out:
            return samples, [weights * scales, -weights * labels]
        # What turns squared errors into the loss, and into the sum for each label.
        is_of = (kinds == np.arange(len(LABELS))[:, None]) & (weights > 0)
        return samples, [scales, -labels, np.vstack([weights**2, is_of])]

    def _squares(self, batch: Any, step: object) -> Tensor:
        factors, offsets, *_ = batch.numbers
        predictions = self._model.predictions(batch, self._with_strain, step)
        return offsets.addcmul(factors, predictions).square()

    def load(self, batches: Iterable[Sequence[Sample]]) -> Iterator[Any]:
        """Readies batches for `total`."""
        return self._model.load(self._request(samples, False) for samples in batches)

    def total(self, batch: Any, step: object) -> Tensor:
        """The sum of the squared residuals."""
        return self._squares(batch, step).sum()

    @torch.no_grad()
    def validate(self, samples: Sequence[Sample]) -> dict[str, float]:
        """The mean loss as "validation", and each label's RMSE as "validation_forces" and so on.

        The samples stay on the device, so they must always be the same.
        """
        if self._held_out is None:
            batches = batches_of(distributed.share_of(samples), _VALIDATION_ATOMS)
            self._held_out = list(self._model.load(self._request(b, True) for b in batches))
        sums = torch.zeros(1 + len(LABELS), dtype=torch.float64, device=self._model.device)
        step = object()
        for batch in self._held_out:
            sums += batch.numbers[2] @ self._squares(batch, step)
        loss, *by_label = distributed.total(sums).tolist()
        counts = count_rows(samples)
        return {"validation": loss / sum(counts)} | {
            f"validation_{label}": (total / count) ** 0.5
            for label, total, count in zip(LABELS, by_label, counts, strict=True)
            if count
        }
