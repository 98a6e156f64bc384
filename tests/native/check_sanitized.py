"""Damaged definitions against the table builders, with sanitizers. `make test-sanitized` runs it."""

import ctypes

import numpy as np
import pytest

from tests.support.helpers import small_descriptor

pytestmark = pytest.mark.kernels


@pytest.mark.parametrize(
    "keywords", [{"kind": "snap", "chem": True}, {"kind": "ace", "spline_step": 1.5}], ids=str
)
def test_any_definition_is_built_or_refused(keywords, request):
    original, generator = small_descriptor(**keywords)._definition.numpy(), np.random.default_rng(0)

    def builds(words, batched):
        return (
            request.config.backend.builds_tables(words.ctypes, ctypes.c_int64(len(words)), batched)
            & 1
        )

    outcomes = set()
    assert builds(original, True)
    for turn in range(400):
        words = original[: None if turn % 10 else generator.integers(len(original))].copy()
        if len(words):
            words[generator.integers(len(words))] = generator.choice(
                [-2, -1, 0, 1, 2, 3, 7, 2**31, 2**62]
            )
        outcomes.add(builds(words, turn % 2))
    assert outcomes == {0, 1}
