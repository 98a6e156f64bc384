"""The data of `torchsnap fit`: what is trained on, and what is set aside for the test."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from .._common import distributed
from .._formats.text import parse_real
from ..fitting import Sample, StructureDataset, Weights
from ..fitting._data.examination import ExaminedData
from ..fitting._data.splitting import hold_out
from . import options as shared

_TEST_SEED = 0  # not --seed, so that fits with different seeds are tested on the same structures


class FitData(NamedTuple):
    """Examined data to fit, and labelled structures to report the errors on."""

    training: ExaminedData
    test: Sequence[Sample]


def announce(role: str, data: StructureDataset) -> None:
    """Prints what was read."""
    if distributed.is_first():
        print(f"{role} data: " + str(data).replace("\n", "\n  "), flush=True)


def read_training_data(options: argparse.Namespace) -> StructureDataset:
    announce("training", data := shared.dataset_of(options.data, options))
    return data


def group_weights(options: argparse.Namespace) -> dict[str, Weights]:
    return {name: Weights(*map(float, values)) for name, *values in options.group_weight}


def with_test_data(data: ExaminedData, options: argparse.Namespace) -> FitData:
    """Carries out `--test`. Whatever would keep the test from running is refused here."""
    if not options.test:
        return FitData(data, [])
    fraction = parse_real(options.test[0])
    if len(options.test) > 1 or fraction is None or Path(options.test[0]).exists():
        announce("test", given := shared.dataset_of(options.test, options))
        test = data.examine_beside(given, "test")
        return FitData(data, [*test, *test.weightless])
    if 0 < fraction < 1:
        training, test = hold_out(data, fraction, _TEST_SEED)
        if test:
            return FitData(training, list(test))
    raise ValueError(
        f"--test {fraction:g} must be a fraction that leaves both parts some of the {len(data)} "
        "structures. Isolated atoms, and the only structure of an element, are always trained on"
    )
