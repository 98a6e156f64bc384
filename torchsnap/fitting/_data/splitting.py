"""Which structures are held out.

Copies of a structure stay together. Isolated atoms are always trained on, and so is at least one
structure of each element and of each kind of label.
"""

from __future__ import annotations

import collections
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._common import arguments
from .examination import Entry, ExaminedData
from .samples import Sample
from .weights import LABELS

ALWAYS_TRAINED = -1  # in place of a fold


def _contents_by_family(entries: Iterable[Entry]) -> dict[int, set[str]]:
    """For each family that could be held out, in order, its elements and the names of its labels."""
    contents: dict[int, set[str]] = {}
    for entry in entries:
        if not entry.is_isolated:
            labels = (label for label in LABELS if getattr(entry.sample, label) is not None)
            contents.setdefault(entry.family, set()).update(
                entry.sample.atoms.symbols.species(), labels
            )
    return contents


def hold_out(
    data: ExaminedData, fraction: float, seed: int, at_least: int = 0
) -> tuple[ExaminedData, ExaminedData]:
    """The data to train on, and a random fraction of it that is held out."""
    contents = _contents_by_family(data.entries)
    sizes = collections.Counter(entry.family for entry in data.entries if not entry.is_isolated)
    families_with = collections.Counter(name for names in contents.values() for name in names)
    wanted = max(int(fraction * sizes.total()), at_least)
    families, held = list(contents), set[int]()
    for index in np.random.default_rng(seed).permutation(len(families)):
        family = families[index]
        fits = sizes[family] <= wanted or (wanted > 0 and not held)
        if fits and all(families_with[name] > 1 for name in contents[family]):
            held.add(family)
            families_with.subtract(contents[family])
            wanted -= sizes[family]
    return (
        data.part(entry for entry in data.entries if entry.family not in held),
        data.part(entry for entry in data.entries if entry.family in held),
    )


class Split(NamedTuple):
    """Examined data, the part of it to train on, and what to validate on, which may be other data."""

    examined: ExaminedData
    training: ExaminedData
    held: ExaminedData


def split_examined(
    data: ExaminedData, validation: float | Iterable[Sample], seed: int, at_least: int = 0
) -> Split:
    """`validation` is the fraction of the data to hold out, or other data, which is examined here."""
    if isinstance(validation, Iterable):
        return Split(data, data, data.examine_beside(validation, "validation"))
    if not 0 <= arguments.real("validation", validation) < 1:
        raise ValueError(f"validation must be a fraction below 1, or data; got {validation}")
    return Split(data, *hold_out(data, validation, seed, at_least if validation else 0))


def in_folds(
    entries: Iterable[Entry], folds: int, always_trained: Collection[int] = ()
) -> Iterator[tuple[Entry, int]]:
    """Deals the families out in turn. This also serves data that is only seen once."""
    fold_of: dict[int, int] = {}
    for entry in entries:
        if entry.is_isolated or entry.family in always_trained:
            yield entry, ALWAYS_TRAINED
        else:
            yield entry, fold_of.setdefault(entry.family, len(fold_of) % folds)


def assign_folds(entries: Sequence[Entry], folds: int) -> list[tuple[Entry, int]]:
    """`in_folds`, such that no fold takes all the structures of an element or of a label."""
    contents, always_trained = _contents_by_family(entries), set[int]()
    while True:
        dealt = list(in_folds(entries, folds, always_trained))
        folds_of = collections.defaultdict(set)
        for entry, fold in dealt:
            for name in () if entry.is_isolated else contents[entry.family]:
                folds_of[name].add(fold)
        at_risk = {
            x for x, found in folds_of.items() if len(found) == 1 and ALWAYS_TRAINED not in found
        }
        if folds == 1 or not at_risk:
            return dealt
        always_trained.add(next(family for family, names in contents.items() if names & at_risk))


def count_folds(dealt: Iterable[tuple[Entry, int]]) -> int:
    """How many folds got a structure."""
    return 1 + max((fold for _, fold in dealt), default=ALWAYS_TRAINED)
