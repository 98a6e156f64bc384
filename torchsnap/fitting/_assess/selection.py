"""Which frames of a trajectory would teach a potential most."""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._common.errors import blamed_on
from ..._common.structures import Frame, join_frames
from ..._descriptors.module import device_of
from ..._potentials.grade import Grade
from ..._potentials.potential import Potential
from .._data.geometry import Families, surroundings_of
from .dynamics import pairs_within
from .grade import with_constant
from .maxvol import maximise_volume
from .survey import bond_lengths

# A frame is new from the first grade on. Beyond the second, its run had lost its way long before.
GRADES = (1.1, 1000.0)
_EXPLODED = 0.5  # of a pair's covalent radii


class Selection(NamedTuple):
    """The frames that were chosen, each as its index and its largest grade; and how many were passed over."""

    chosen: list[tuple[int, float]]
    known: int
    exploded: int


@torch.no_grad()
def select_frames(
    potential: Potential,
    frames: int,
    frame: Callable[[int], Frame],
    place: Callable[[int], str],
    count: int,
    grades: tuple[float, float] = GRADES,
) -> Selection:
    """Up to `count` frames whose largest grades lie between the two `grades`.

    The frame of highest grade is taken, its atoms join the active sets, and so on while any frame
    is still new. So the frames are unlike each other too. Only one is held at a time.
    """
    grade = Grade(potential.active_inverse().cpu().clone())
    active, (least, most) = torch.linalg.inv(grade.inverse), grades
    too_close = _EXPLODED * bond_lengths(potential.elements)

    def features_of(index: int) -> tuple[Tensor, Tensor]:
        with blamed_on(place(index)):
            structure = join_frames([frame(index)], torch.float64, device_of(potential))
            types = potential.types_of(structure.numbers)
            return potential.descriptor(*structure).cpu(), types.cpu()

    def largest(features: Tensor, types: Tensor) -> float:
        return max(grade(features, types).nan_to_num(math.inf).tolist(), default=0.0)

    at_first = [largest(*features_of(index)) for index in range(frames)]
    waiting = sorted((-x, index, 0) for index, x in enumerate(at_first) if least < x <= most)
    known, exploded = sum(x <= least for x in at_first), sum(x > most for x in at_first)
    chosen: dict[int, int] = {}  # by family
    families = Families()
    while waiting and len(chosen) < count:
        _, index, graded_after = heapq.heappop(waiting)
        features, types = features_of(index)
        if graded_after < len(chosen):
            # Grades mostly fall as the sets grow, so only the best need to be brought up to date.
            if (now := largest(features, types)) > least:
                heapq.heappush(waiting, (-now, index, len(chosen)))
            continue
        atoms = frame(index).to_ase()
        if len(pairs_within(atoms, potential.elements, too_close).shares):
            exploded += 1
            continue
        chosen.setdefault(families.number_of(atoms, next(surroundings_of([atoms]))), index)
        for element in types.unique().tolist():
            rows = torch.cat([active[element], with_constant(features[types == element])])
            active[element] = rows[maximise_volume(rows, keeps_first=True).active]
            grade.inverse[element] = torch.linalg.inv(active[element])
    return Selection([(index, at_first[index]) for index in chosen.values()], known, exploded)
