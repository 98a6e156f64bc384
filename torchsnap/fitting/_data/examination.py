"""The one look that every fit takes at its data before it trains.

It refuses what cannot be fitted, leaves out what teaches nothing, settles each label's weight, and
notes which structures are isolated atoms and which are copies of each other.
"""

from __future__ import annotations

import copy
import dataclasses
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ase import Atoms

from .batches import batches_of
from .geometry import Families, Surroundings, is_isolated, refuse_coincident, surroundings_of
from .samples import Sample, as_sample
from .stressed import Stressed
from .weights import LABELS, Weights, read_weights

_BATCH_ATOMS = 4096  # that are examined at once, which bounds the memory


class Entry(NamedTuple):
    """A structure that a fit can learn from.

    Attributes:
        sample: with its final weights, a `source`, and only the labels that count.
        given: as the user gave it.
        position: where it was in the user's data.
        family: a number that it shares with its copies.
    """

    sample: Sample
    given: Sample
    position: int
    family: int
    is_isolated: bool


@dataclass
class _Tally:
    """Structures that have something in common, for one warning about them all."""

    count: int = 0
    first: str = ""

    def add(self, name: str) -> None:
        self.count += 1
        self.first = self.first or name

    def sentence(self, what: str) -> list[str]:
        noun = "structure" if self.count == 1 else "structures"
        return [f"{self.count} {noun} {what}. The first is {self.first}"] if self.count else []


class Examiner:
    """Examines structures as they stream by. It keeps a fingerprint of each, and only a few whole.

    Args:
        elements: those of the potential, if they are settled.
    """

    def __init__(
        self,
        weights: Weights | None,
        group_weights: Mapping[str, Weights] | None,
        elements: Sequence[str] | None,
    ) -> None:
        self.weights, self.by_group = read_weights(weights, group_weights)
        self.elements = elements
        self.groups: set[str] = set()
        self.bound_elements: set[str] = set()  # those that are seen with neighbours
        self.lone_elements: set[str] = set()
        self.stressed = Stressed()  # of the training data
        self._families = Families()
        self._first_of_family: dict[int, str] = {}
        self._unlabelled, self._copies, self._spare = _Tally(), _Tally(), _Tally()

    def admit(
        self, data: Iterable[Sample | Atoms], weightless: list[Sample] | None = None, role: str = ""
    ) -> Iterator[Entry]:
        """The structures to learn from. `weightless` collects those whose labels all have weight 0."""
        position = 0
        for batch in batches_of(map(as_sample, data), _BATCH_ATOMS):
            samples = [
                self._weighted(given, f"structure {position + i} of the {role}data")
                for i, given in enumerate(batch)
            ]
            for sample, given, around in zip(samples, batch, _measure(samples), strict=True):
                if (entry := self._judge(sample, given, position, around, weightless)) is not None:
                    if not role and not entry.is_isolated:
                        self.stressed.add(sample)
                    yield entry
                position += 1

    def _weighted(self, given: Sample, name: str) -> Sample:
        self.groups.add(given.group)
        sample = copy.copy(given)
        sample.source = given.source or name
        sample.weights = given.weights or self.by_group.get(given.group, self.weights)
        if (relative := given.relative_weights) is not None:
            products = (getattr(sample.weights, x) * getattr(relative, x) for x in LABELS)
            sample.weights, sample.relative_weights = Weights(*products), None
        for label in LABELS:
            if getattr(sample.weights, label) == 0:
                setattr(sample, label, None)
        return sample

    def _judge(
        self,
        sample: Sample,
        given: Sample,
        position: int,
        around: Surroundings,
        weightless: list[Sample] | None,
    ) -> Entry | None:
        name, symbols = str(sample.source), sample.atoms.symbols.species()
        unknown = [] if self.elements is None else sorted(symbols.difference(self.elements))
        if not _has_label(sample):
            self._unlabelled.add(name)
            if weightless is not None and _has_label(given) and not unknown:
                weightless.append(given)
            return None
        isolated = is_isolated(sample.atoms)
        if unknown and isolated:
            self._spare.add(f"{name} ({unknown[0]})")
            return None
        if unknown:
            raise ValueError(
                f"{name}: the data has {unknown}, but the potential's elements are {self.elements}"
            )
        try:
            refuse_coincident(around)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
        (self.lone_elements if isolated else self.bound_elements).update(symbols)
        family = self._families.number_of(sample.atoms, around)
        if family in self._first_of_family and not isolated:
            self._copies.add(f"{name}, a copy of {self._first_of_family[family]}")
        self._first_of_family.setdefault(family, name)
        return Entry(sample, given, position, family, isolated)

    def leave_out_spare_atoms(self, entries: list[Entry]) -> list[Entry]:
        """Settles the elements as those that are seen with neighbours, and drops other free atoms."""
        self.elements = sorted(self.bound_elements)
        kept = []
        for entry in entries:
            if (symbol := entry.sample.atoms.symbols[0]) in self.bound_elements:
                kept.append(entry)
            else:
                self._spare.add(f"{entry.sample.source} ({symbol})")
        return kept

    def require_training_data(self, other_groups: Iterable[str] = ()) -> None:
        """Raises if nothing was admitted, or if a group's weight was most likely misspelt."""
        groups = self.groups.union(other_groups)
        if unknown := sorted(set(self.by_group) - groups):
            raise ValueError(
                f"group_weights names {unknown}, but the data has the groups {sorted(groups)}"
            )
        if not self.bound_elements | self.lone_elements:
            raise ValueError("data has no label with a weight above zero")

    def announce(self, role: str) -> None:
        """Warns of what was found since the last call, in data of this role."""
        copies = "with a duplicate earlier in the data; copies are never split between training and validation"
        if role != "training":
            copies = (
                f"with a duplicate in the training data or earlier, which flatters the {role} error"
            )
        findings = [
            *self._unlabelled.sentence("left out, for want of a label with a weight above zero"),
            *self._spare.sentence("left out, as isolated atoms of elements that are not fitted"),
            *self._copies.sentence(copies),
        ]
        alone = sorted((self.lone_elements - self.bound_elements) & set(self.elements or ()))
        if role == "training" and alone:
            findings.append(
                f"{alone} occur only as isolated atoms, so no bond of theirs is learned"
            )
        for finding in findings:
            warnings.warn(f"{role} data: {finding}", stacklevel=2)
        self._unlabelled, self._copies, self._spare = _Tally(), _Tally(), _Tally()


def _has_label(sample: Sample) -> bool:
    return any(getattr(sample, label) is not None for label in LABELS)


def _measure(samples: Sequence[Sample]) -> Iterator[Surroundings]:
    try:
        return surroundings_of([sample.atoms for sample in samples])
    except ValueError as error:
        if len(samples) == 1:
            raise ValueError(f"{samples[0].source}: {error}") from None
    return iter([next(_measure([sample])) for sample in samples])


@dataclass
class ExaminedData:
    """Data that has been examined. Every fit takes it as its `data`, and does not look again.

    Attributes:
        weightless: labelled structures that were left out, since their weights are zero.
    """

    entries: list[Entry]
    examiner: Examiner
    weightless: list[Sample] = field(default_factory=list)

    def __iter__(self) -> Iterator[Sample]:
        return (entry.given for entry in self.entries)

    def __len__(self) -> int:
        return len(self.entries)

    @property
    def samples(self) -> list[Sample]:
        """With their final weights."""
        return [entry.sample for entry in self.entries]

    @property
    def elements(self) -> list[str]:
        """Those of the potential."""
        return list(self.examiner.elements or ())

    def part(self, entries: Iterable[Entry]) -> ExaminedData:
        """Some of these structures."""
        return dataclasses.replace(self, entries=list(entries))

    def without_isolated(self) -> ExaminedData:
        """The structures in which atoms have neighbours."""
        return self.part(entry for entry in self.entries if not entry.is_isolated)

    def examine_beside(self, data: Iterable[Sample | Atoms], role: str) -> ExaminedData:
        """Examines "validation" or "test" data, by the elements and weights of this training data."""
        weightless: list[Sample] = []
        entries = list(self.examiner.admit(data, weightless, f"{role} "))
        self.examiner.announce(role)
        return ExaminedData(entries, self.examiner, weightless)


def examine(
    data: Iterable[Sample | Atoms],
    weights: Weights | None = None,
    group_weights: Mapping[str, Weights] | None = None,
    elements: Sequence[str] | None = None,
    other_groups: Iterable[str] = (),
) -> ExaminedData:
    """Examines training data, unless that has been done.

    Args:
        elements: those of the potential; by default those that the data has with neighbours.
        other_groups: those of validation data, which `group_weights` may name too.
    """
    if isinstance(data, ExaminedData):
        return data
    examiner = Examiner(weights, group_weights, elements)
    weightless: list[Sample] = []
    entries = list(examiner.admit(data, weightless))
    examiner.require_training_data(other_groups)
    if elements is None:
        if not examiner.bound_elements:
            raise ValueError("data has no structure, isolated atoms aside")
        entries = examiner.leave_out_spare_atoms(entries)
        weightless = [s for s in weightless if s.atoms.symbols.species() <= examiner.bound_elements]
    examiner.announce("training")
    return ExaminedData(entries, examiner, weightless)
