"""A few structures with a stress from data of any length, on which a fit checks that label's sign."""

from __future__ import annotations

from .samples import Sample

_OF_GROUP = 12  # the most that are kept; at least half as many are, if the group has them
_MOST_GROUPS = 32  # any further ones are thinned together


class _Thinned:
    """Evenly spaced items of a stream."""

    def __init__(self) -> None:
        self.kept: list[Sample] = []
        self._seen, self._step = 0, 1

    def add(self, sample: Sample) -> None:
        if self._seen % self._step == 0:
            self.kept.append(sample)
        if len(self.kept) > _OF_GROUP:
            self.kept, self._step = self.kept[::2], 2 * self._step
        self._seen += 1


class Stressed:
    def __init__(self) -> None:
        self._groups: dict[str | None, _Thinned] = {}

    def add(self, sample: Sample) -> None:
        if sample.stress is not None:
            has_room = sample.group in self._groups or len(self._groups) < _MOST_GROUPS
            self._groups.setdefault(sample.group if has_room else None, _Thinned()).add(sample)

    def samples(self) -> list[Sample]:
        return [sample for group in self._groups.values() for sample in group.kept]
