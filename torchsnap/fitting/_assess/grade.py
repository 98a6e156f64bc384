"""For each element, the rows (1, B) of the training atoms that span the largest volume (MaxVol)."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from ..._common import distributed
from ..._common.lapack import torchs_threads
from ..._common.structures import from_ase
from ..._descriptors.module import device_of
from ..._potentials.potential import Potential
from .._data.batches import batches_of
from .._data.samples import Sample
from .maxvol import TOLERANCE, maximise_volume

MAX_NUMBERS = 30_000_000  # of all the active sets; a larger potential gets no grade
# Rows of this relative size along each feature stand in for directions that the data does not span.
_FLOOR = 1e-6
# With little data the floor's rows grow, until the data decides only one direction for this number
# of atoms. Otherwise the atoms would span nothing but themselves, and every other would seem far
# outside.
_ATOMS_PER_DIRECTION = 3
_FEWEST_DIRECTIONS = 4  # that even the least data decides
_FLOORS = 10.0 ** torch.arange(-4, 3, 0.125, dtype=torch.float64, device="cpu")
_POOL_NUMBERS = 1 << 21  # in an element's pool of candidate rows, which then takes 16 MB
_MOST_ROWS = 16384  # in a pool of narrow rows, which bounds the time of MaxVol
_POOL_ROWS = 5  # for each column in a pool of wide rows, so that MaxVol has a choice
_KEPT_SHARE = 0.3  # of a full pool, when it is thinned
_MOST_CHECKS = 4  # passes over the data, each of which tests the active sets and improves them
# The largest coordinate with which a check passes. New sets would do no better, since each leaves
# out other rows.
_BARELY_OUTSIDE = 1.5
# Columns, from which on rows are first screened by an estimate of their coordinates' length. That
# is then cheaper than the coordinates.
_SCREENED_WIDTH = 256
_SKETCH_DIRECTIONS = 48  # random ones, which give that estimate
_RANKED_ROWS = 2048  # that are sorted by the estimate at a time
_SCREENED_PARTS = 8  # in which they are then tested, the longest first
_FEW_OUTSIDE = 0.01  # of a part; with no more outside the active set, the shorter rows are skipped


def with_constant(features: Tensor) -> Tensor:
    """The rows (1, B) of these features, in float64 on the CPU."""
    return torch.nn.functional.pad(features.detach().cpu().double(), (1, 0), value=1.0)


@torchs_threads()
def _floor_for(scaled: Tensor) -> float:
    """The size of the stand-in rows, for all the rows of an element."""
    count, width = scaled.shape
    if count >= _ATOMS_PER_DIRECTION * width or count == 0 or not scaled.isfinite().all():
        return _FLOOR
    tall = scaled.numpy() if count > width else scaled.numpy().T
    # numpy computes only half of a symmetric product.
    eigenvalues = scipy.linalg.eigvalsh(tall.T @ tall, overwrite_a=True, check_finite=False)
    squares = torch.from_numpy(eigenvalues).clamp(min=0).unsqueeze(1)
    directions = (squares / (squares + _FLOORS**2)).sum(0)
    allowed = max(count / _ATOMS_PER_DIRECTION, _FEWEST_DIRECTIONS)
    return float(_FLOORS[min(int((directions > allowed).sum()), len(_FLOORS) - 1)])


class _Pool:
    """The rows of one element that are nearest the boundary of all that it was given.

    Attributes:
        inverse: that of the last active set.
        is_whole: whether no row was left out.
    """

    def __init__(self, width: int) -> None:
        self.parts = [torch.zeros(0, width, dtype=torch.float64, device="cpu")]
        self.inverse: Tensor | None = None
        self.is_whole = True
        self._room = max(_POOL_ROWS * width, min(_POOL_NUMBERS // width, _MOST_ROWS))
        self._unranked: list[Tensor] = []
        self._sketch: Tensor | None = None

    def add(self, rows: Tensor) -> Tensor:
        """Keeps those outside the last active set. Returns the largest coordinate along each active row."""
        largest = rows.new_zeros(rows.size(1))
        if self.inverse is not None and len(rows) > 0:
            sizes = (rows @ self.inverse).abs_()
            rows, largest = rows[~(sizes.amax(1) <= TOLERANCE)], sizes.amax(0)
        self.parts.append(rows)
        return largest

    def screen(self, rows: Tensor) -> None:
        """As `add` at a fraction of its cost, but it misses some rows that are barely outside."""
        if self.inverse is None:
            self.add(rows)
            return
        self._unranked.append(rows)
        if sum(map(len, self._unranked)) >= _RANKED_ROWS:
            self.finish_screening()

    def finish_screening(self) -> None:
        if self.inverse is None or not self._unranked:
            return
        if self._sketch is None:
            shape = len(self.inverse), _SKETCH_DIRECTIONS
            self._sketch = self.inverse @ torch.from_numpy(
                np.random.default_rng(0).normal(size=shape)
            )
        rows, self._unranked = torch.cat(self._unranked), []
        order = (rows @ self._sketch).norm(dim=1).argsort(descending=True)
        for part in order.chunk(_SCREENED_PARTS):
            self.add(rows[part])
            if len(self.parts[-1]) <= _FEW_OUTSIDE * len(part):
                break

    def thin_if_full(self) -> None:
        if sum(map(len, self.parts)) > self._room and all(p.isfinite().all() for p in self.parts):
            self.solve(self.parts)

    def solve(self, parts: Sequence[Tensor], are_all: bool = False) -> Tensor:
        """Finds the active set of these rows, which replace the pool's, and returns its inverse."""
        count, width = sum(map(len, parts)), parts[0].size(1)
        scaled = torch.cat([*parts, parts[0].new_zeros(width, width)])
        sizes = scaled.norm(dim=0) / max(count, 1) ** 0.5
        sizes = sizes.clamp(min=max(1e-9 * float(sizes.max()), 1e-30))
        scaled.div_(sizes)
        floor = _floor_for(scaled[:count]) if are_all else _FLOOR
        scaled[count:].fill_diagonal_(floor)
        found = maximise_volume(scaled)
        # The stand-in rows are a multiple of the identity, so their coordinates give the inverse.
        self.inverse = found.coordinates_from(count).div_(floor * sizes.unsqueeze(1))
        self.parts, self._sketch = list(parts), None
        if count > self._room:
            grades = found.grades.index_fill(0, found.active, torch.inf)
            kept = grades[:count].topk(int(_KEPT_SHARE * self._room)).indices
            self.parts, self.is_whole = [torch.cat(self.parts)[kept]], False
        return self.inverse


class ActiveSets:
    """Takes rows as they stream by, in bounded memory and in a time that grows as their number does.

    `again` is the data that the rows come from, unless it can be read only once.
    """

    def __init__(
        self, num_elements: int, num_features: int, again: Sequence[Sample] | None
    ) -> None:
        self._width, self._again = 1 + num_features, again
        self.is_possible = num_elements * self._width**2 <= MAX_NUMBERS
        self._pools = [_Pool(self._width) for _ in range(num_elements if self.is_possible else 0)]

    def add(self, features: Tensor, types: Tensor) -> None:
        rows, types = with_constant(features), types.cpu()
        for element, pool in enumerate(self._pools):
            if self._again is not None and self._width >= _SCREENED_WIDTH:
                pool.screen(rows[types == element])
            else:
                pool.add(rows[types == element])
            pool.thin_if_full()

    def _inverses(self, are_shared: bool) -> Tensor:
        """From the rows of all processes. Once they are shared, only the first has to send its old ones."""
        own = [
            pool.parts if not are_shared or distributed.is_first() else pool.parts[1:]
            for pool in self._pools
        ]
        are_whole = zip(*distributed.gather([pool.is_whole for pool in self._pools]), strict=True)
        by_pool = zip(
            self._pools, zip(*distributed.gather(own), strict=True), are_whole, strict=True
        )
        return torch.stack([
            pool.solve([torch.cat([part for parts in shares for part in parts])], all(is_whole))
            for pool, shares, is_whole in by_pool
        ])  # fmt: skip

    def _check(self, potential: Potential, samples: Sequence[Sample]) -> Tensor:
        """[elements, width]: the data's largest coordinates. Rows outside the sets join the pools."""
        largest = torch.zeros(len(self._pools), self._width, dtype=torch.float64, device="cpu")
        for features, types in features_of_share(potential, samples):
            rows, types = with_constant(features), types.cpu()
            for element, pool in enumerate(self._pools):
                largest[element] = largest[element].maximum(pool.add(rows[types == element]))
        return torch.stack(distributed.gather(largest)).amax(0)

    def attach(self, potential: Potential) -> None:
        """Gives the potential its grade. Rows that were left out are checked, if they can be had again."""
        if not self.is_possible:
            return
        for pool in self._pools:
            pool.finish_screening()
        is_whole = all(distributed.gather(all(pool.is_whole for pool in self._pools)))
        inverses = self._inverses(False)
        if self._again is not None and not is_whole:
            largest = self._check(potential, self._again)
            for _ in range(_MOST_CHECKS - 1):
                if largest.max() <= _BARELY_OUTSIDE:
                    break
                inverses = self._inverses(True)
                largest = self._check(potential, self._again)
            # A coordinate that some row still exceeds is measured against that row.
            inverses = inverses / largest.clamp(min=1).unsqueeze(1)
        potential.set_grade(inverses.to(device_of(potential)))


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
    sets = ActiveSets(len(potential.elements), potential.descriptor.num_features, samples)
    for features, types in features_of_share(potential, samples) if sets.is_possible else ():
        sets.add(features, types)
    sets.attach(potential)
