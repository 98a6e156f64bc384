"""The record of how a potential was fitted, which its checkpoint keeps."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._common import arguments
from .._version import __version__
from ._data.digest import digest_of
from ._data.examination import ExaminedData, Examiner
from ._data.splitting import Split
from ._data.weights import LABELS, Weights


def _plain(value: Any) -> Any:
    if isinstance(value, Weights):
        return vars(value)
    return (
        dict(value)
        if isinstance(value, Mapping)
        else np.asarray(arguments.to_python(value)).tolist()
    )


def provenance_of(
    function: str,
    choices: Mapping[str, Any],
    seed: int | None,
    examiner: Examiner,
    data: ExaminedData | None,
    **results: Any,
) -> dict[str, Any]:
    """Plain data for `Potential.provenance`. `data` is None if it was a stream."""
    summary = None
    if data is not None:
        atoms = sum(len(sample.atoms) for sample in data)
        summary = {"structures": len(data), "atoms": atoms, "sha256": digest_of([], data)}
    record = {
        "torchsnap_version": __version__,
        "function": function,
        "choices": {**choices, "weights": examiner.weights, "group_weights": examiner.by_group},
        "seed": seed,
        "data": summary,
        **results,
    }
    return json.loads(json.dumps(record, default=_plain))


def held_positions(split: Split) -> list[int]:
    """Where the held-out structures were in the fit's data; none if other data was given."""
    trained = {entry.position for entry in split.training.entries}
    return [entry.position for entry in split.examined.entries if entry.position not in trained]


def training_record(
    history: Sequence[Mapping[str, float]], best: int, split: Split
) -> dict[str, Any]:
    """The results of a `Trainer`, for `provenance_of`. Epochs are counted from 1."""
    validation = None
    if split.held:
        errors = {x: history[best].get(f"validation_{x}") for x in LABELS}
        validation = {
            "structures": len(split.held),
            "held_out": held_positions(split),
            "rmse": errors,
        }
    return {"learning_curve": history, "best_epoch": best + 1, "validation": validation}
