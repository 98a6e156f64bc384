"""Which frames of a trajectory would teach a potential most."""

from __future__ import annotations

import heapq
from collections.abc import Callable

import torch
from torch import Tensor

from ..._common.errors import blamed_on
from ..._common.structures import Frame, join_frames
from ..._descriptors.module import device_of
from ..._potentials.grade import Grade
from ..._potentials.potential import Potential
from .grade import with_constant
from .maxvol import maximise_volume


@torch.no_grad()
def select_frames(
    potential: Potential,
    frames: int,
    frame: Callable[[int], Frame],
    place: Callable[[int], str],
    count: int,
) -> list[tuple[int, float]]:
    """The indices of `count` frames, each with its largest grade under the potential.

    The frame of highest grade is taken, its atoms join the active sets, and so on. So the frames are
    unlike each other too. Only one is held at a time.
    """
    grade = Grade(potential.active_inverse().cpu().clone())
    active = torch.linalg.inv(grade.inverse)

    def features_of(index: int) -> tuple[Tensor, Tensor]:
        with blamed_on(place(index)):
            structure = join_frames([frame(index)], torch.float64, device_of(potential))
            types = potential.types_of(structure.numbers)
            return potential.descriptor(*structure).cpu(), types.cpu()

    def largest(features: Tensor, types: Tensor) -> float:
        grades = grade(features, types)
        # An atom with a grade of exactly 1 is in the active set already.
        return max(grades[(grades - 1).abs() > 1e-6].tolist(), default=0.0)

    at_first = [largest(*features_of(index)) for index in range(frames)]
    waiting = sorted((-value, index, 0) for index, value in enumerate(at_first))
    chosen: list[int] = []
    while waiting and len(chosen) < count:
        _, index, graded_after = heapq.heappop(waiting)
        features, types = features_of(index)
        if graded_after < len(chosen):
            # Grades mostly fall as the sets grow, so only the best need to be brought up to date.
            heapq.heappush(waiting, (-largest(features, types), index, len(chosen)))
            continue
        chosen.append(index)
        for element in types.unique().tolist():
            rows = torch.cat([active[element], with_constant(features[types == element])])
            active[element] = rows[maximise_volume(rows, keeps_first=True)[0]]
            grade.inverse[element] = torch.linalg.inv(active[element])
    return [(index, at_first[index]) for index in chosen]
