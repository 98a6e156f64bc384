"""One pass over the data, which reduces the rows of a linear fit to triangular factors."""

from __future__ import annotations

import collections
from collections.abc import Callable, Iterable, Iterator, Sized

from torch import Tensor
from tqdm import tqdm

from ..._common import distributed
from ..._common.memory import require_memory
from .._data.batches import batches_of, weight_table
from .._data.examination import Entry
from .._data.samples import Sample
from .._data.splitting import ALWAYS_TRAINED
from .design import DesignMatrix, DesignRows
from .factors import FoldFactors, StreamedFactor, merge_factors

_BATCH_ATOMS = 2048  # the most in a batch
_BATCH_ENTRIES = 400_000  # the most atoms times columns in a batch, whose rows then take 10 MB
_NO_WEIGHT = -2  # in place of a fold


def over_processes(factor: StreamedFactor) -> tuple[Tensor, int]:
    """The factor of every process's rows, on the CPU, and their number."""
    shares = distributed.gather((factor.factor().cpu(), factor.rows))
    merged = merge_factors([part for part, _ in shares])
    if not merged.norm().isfinite():
        raise ValueError(
            "the rows of the fit are NaN or infinite; a setting, weight or label is too large"
        )
    return merged, sum(rows for _, rows in shares)


def reduce_rows(
    design: DesignMatrix,
    dealt: Iterable[tuple[Entry, int]],
    folds: int,
    progress: bool,
    watch: Callable[[DesignRows], None] | None = None,
) -> FoldFactors:
    """The factors of structures that come with their folds. `watch` sees this process's rows."""
    require_memory("the fit", (3 * folds + 7) * design.columns**2, "Use fewer features or folds.")
    rank, size = distributed.rank_and_size()
    waiting = collections.deque[
        int
    ]()  # the folds of this process's samples that are in no batch yet

    def samples_of_this_process() -> Iterator[Sample]:
        total = len(dealt) if isinstance(dealt, Sized) else None
        bar = tqdm(dealt, "rows", total, disable=not progress or rank > 0, unit=" structures")
        for index, (entry, fold) in enumerate(bar):
            if index % size == rank:
                waiting.append(fold)
                yield entry.sample

    factors = {
        fold: StreamedFactor(design.columns, design.device)
        for fold in (*range(folds), ALWAYS_TRAINED)
    }
    batch_atoms = min(_BATCH_ATOMS, _BATCH_ENTRIES // design.columns)
    for samples in batches_of(samples_of_this_process(), batch_atoms):
        made = design.rows(samples, weight_table(samples))
        if watch is not None:
            watch(made)
        of_samples = [waiting.popleft() for _ in samples]
        of_rows = made.sample_of_row.new_tensor([*of_samples, _NO_WEIGHT])[made.sample_of_row]
        for fold in set(of_samples):
            factors[fold].add(made.rows[of_rows == fold])
    *of_folds, (shared, shared_rows) = map(over_processes, factors.values())
    counts = [rows for _, rows in of_folds]
    return FoldFactors(
        [factor for factor, _ in of_folds],
        counts,
        [shared] if shared_rows else [],
        sum(counts) + shared_rows,
    )
