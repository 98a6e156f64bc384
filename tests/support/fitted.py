"""Quick automatic fits that reach beyond their cutoff."""

import functools

import torchsnap as ts
from tests.support.helpers import emt_frames

FAR_REACHING = {"two layers": {"layers": 2}, "two-body term": {"pair_cutoff": 6.0}}


@functools.cache
def far_reaching(kind):
    """Of Au and Cu, with a core and a grade. Tests must not change it."""
    return ts.fitting.fit_auto(
        emt_frames(12),
        cutoff=4.0,
        nmax=[4, 2],
        neurons=3,
        epochs=8,
        md_seconds=0,
        **FAR_REACHING[kind],
    ).potential
