"""For each element, the rows (1, B) of the training atoms that span the largest volume (MaxVol)."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from ..._common import distributed
from ..._common.structures import from_ase
from ..._descriptors.module import device_of
from ..._potentials.potential import Potential
from .._data.batches import batches_of
from .._data.samples import Sample

TOLERANCE = 1.01
MAX_NUMBERS = 30_000_000  # of all the active sets; a larger potential gets no grade
# Rows of this relative size along each feature stand in for directions that the data does not span.
_FLOOR = 1e-6
_POOL_NUMBERS = 1 << 20
_CANDIDATES = 512


def _swap_in(coordinates: Tensor, candidates: Tensor, active: Tensor) -> None:
    """Exchanges entries of `candidates` and `active` while that grows the volume."""
    while True:
        sizes = coordinates.abs().amax(1)
        i = int(sizes.argmax())
        if not sizes[i] > TOLERANCE:
            return
        j = int(coordinates[i].abs().argmax())
        pivot, row = float(coordinates[i, j]), coordinates[i].clone()
        row[j] -= 1
        # The row that leaves takes the other's place among the candidates.
        coordinates[i] = 0
        coordinates[i, j] = 1
        coordinates.addr_(coordinates[:, j].clone(), row, alpha=-1 / pivot)
        candidates[i], active[j] = int(active[j]), int(candidates[i])


def maximise_volume(rows: Tensor, active: Tensor) -> Tensor:
    """Improves the indices `active` in place. Returns each row's grade."""
    while True:
        coordinates = torch.linalg.solve(rows[active], rows, left=False)
        grades = coordinates.abs().amax(1)
        if not grades.max() > TOLERANCE:
            return grades
        if len(rows) > 4 * (len(active) + _CANDIDATES):
            # Most rows are far inside, so the rest settle among themselves first.
            grades[active] = torch.inf
            likely = grades.topk(2 * (len(active) + _CANDIDATES)).indices
            among = grades[likely].isinf().nonzero().squeeze(1)
            maximise_volume(rows[likely], among)
            active[:] = likely[among]
        else:
            candidates = grades.topk(min(_CANDIDATES, int((grades > TOLERANCE).sum()))).indices
            _swap_in(coordinates[candidates], candidates, active)


def _first_pivots(rows: Tensor) -> Tensor:
    order = list(range(len(rows)))
    for step, other in enumerate(torch.linalg.lu_factor(rows).pivots.tolist()):
        order[step], order[other - 1] = order[other - 1], order[step]
    return torch.tensor(order[: rows.size(1)], device="cpu")


def with_constant(features: Tensor) -> Tensor:
    """The rows (1, B) of these features, in float64 on the CPU."""
    return torch.nn.functional.pad(features.detach().cpu().double(), (1, 0), value=1.0)


class ActiveSets:
    """Takes rows as they stream by, and keeps a bounded pool of those nearest the boundary."""

    def __init__(self, num_elements: int, num_features: int) -> None:
        self._width = 1 + num_features
        self.is_possible = num_elements * self._width**2 <= MAX_NUMBERS
        self._pools = [
            [torch.zeros(0, self._width, dtype=torch.float64, device="cpu")]
            for _ in range(num_elements)
        ]
        self._room = max(12 * self._width, _POOL_NUMBERS // self._width)
        self._has_dropped = False

    def add(self, features: Tensor, types: Tensor) -> None:
        rows, types = with_constant(features), types.cpu()
        for element, pool in enumerate(self._pools if self.is_possible else ()):
            pool.append(rows[types == element])
            if sum(map(len, pool)) > self._room and all(part.isfinite().all() for part in pool):
                kept = torch.cat(pool)
                pool[:] = [kept[self._solve(kept)[1].topk(self._room // 4).indices]]
                self._has_dropped = True

    def _solve(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse of the active set, and the grade of each row."""
        sizes = rows.square().sum(0).div(max(len(rows), 1)).sqrt()
        sizes = sizes.clamp(min=max(1e-9 * float(sizes.max()), 1e-30))
        scaled = torch.cat([rows / sizes, _FLOOR * torch.ones_like(sizes).diag()])
        active = _first_pivots(scaled)
        grades = maximise_volume(scaled, active)
        return torch.linalg.inv(scaled[active]) / sizes.unsqueeze(1), grades[: len(rows)]

    def _inverses(self) -> Tensor:
        pools = distributed.gather([torch.cat(pool) for pool in self._pools])
        return torch.stack([self._solve(torch.cat(parts))[0] for parts in zip(*pools, strict=True)])

    def attach(self, potential: Potential, again: Sequence[Sample] | None) -> None:
        """Gives the potential its grade. Rows that were dropped are checked, if they can be had `again`."""
        for _ in range(8 if self.is_possible else 0):
            potential.set_grade(self._inverses().to(device_of(potential)))
            if again is None or not any(distributed.gather(self._has_dropped)):
                return
            outside = 0
            for features, types in features_of_share(potential, again):
                chosen = potential.grade_of_features(features, types) > TOLERANCE
                self.add(features[chosen], types[chosen])
                outside += int(chosen.sum())
            if sum(distributed.gather(outside)) == 0:
                return


def features_of_share(
    potential: Potential, samples: Sequence[Sample]
) -> Iterable[tuple[Tensor, Tensor]]:
    """The features and types of this process's share, batch by batch."""
    for batch in batches_of(distributed.share_of(samples), 4096):
        structures = from_ase([sample.atoms for sample in batch], device=device_of(potential))
        with torch.no_grad():
            features = potential.descriptor(*structures)
        yield features, potential.types_of(structures.numbers)


def attach_grade(potential: Potential, samples: Sequence[Sample]) -> None:
    """Finds the active sets of a trained potential."""
    sets = ActiveSets(len(potential.elements), potential.descriptor.num_features)
    for features, types in features_of_share(potential, samples) if sets.is_possible else ():
        sets.add(features, types)
    sets.attach(potential, samples)
