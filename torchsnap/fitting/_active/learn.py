"""`learn` itself, and the checks of its arguments."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import torch
from ase import Atoms
from ase.calculators.calculator import BaseCalculator

from ..._common import arguments, distributed
from ..._common.atomic_write import sole_writer
from ..._common.paths import FilePath
from .._assess.dynamics import bare_copy
from .._data.digest import digest_of
from .._data.geometry import bulk_axes, is_isolated, refuse_coincident, surroundings_of
from .._data.samples import Sample
from .._properties import cells
from .._properties.evaluator import require_calculator
from .campaign import LEAST_BUDGET, Campaign, LearningRun
from .folder import RunFolder

_MOST_KELVIN = 20_000  # a higher temperature is taken for a mistake in the unit
_MOST_GIGAPASCAL = 1000  # the same for the pressure


def _checked_structures(structures: Atoms | Iterable[Atoms], most_atoms: int) -> list[Atoms]:
    arguments.require_type("structures", structures, Iterable, "an ase.Atoms, or several")
    given = [structures] if isinstance(structures, Atoms) else list(structures)
    if not given:
        raise ValueError("structures is empty")
    for index, atoms in enumerate(given):
        arguments.require_type("each of structures", atoms, Atoms, "an ase.Atoms")
        try:
            around = next(surroundings_of([Sample(atoms).atoms]))
            refuse_coincident(around)
            if is_isolated(atoms):
                raise ValueError("it is one free atom; give a crystal or a molecule")
            smallest = cells.primitive(atoms) if bulk_axes(atoms).all() else atoms
            if len(smallest) > most_atoms:
                raise ValueError(
                    f"its smallest cell has {len(smallest)} atoms, but max_atoms is {most_atoms}"
                )
        except ValueError as error:
            raise ValueError(f"structure {index}: {error}") from None
    return given


def learn_with_options(
    structures: Atoms | Iterable[Atoms],
    calculator: BaseCalculator | None,
    folder: FilePath,
    settings: Mapping[str, Any],
    budget: int,
    progress: bool,
    reading: Mapping[str, Any],
) -> LearningRun:
    """`learn`, with the arguments of `read_dataset` that the command line has."""
    if calculator is not None:
        require_calculator("calculator", calculator)
    if distributed.rank_and_size()[1] > 1:
        raise ValueError("learn runs in one process; start it without torchrun")
    checked = {
        "temperature": arguments.real("temperature", settings["temperature"], positive=True),
        "pressure": arguments.real("pressure", settings["pressure"]),
        "max_atoms": arguments.integer("max_atoms", settings["max_atoms"], 2),
        "seed": arguments.integer("seed", settings["seed"], 0),
    }
    for name, most, unit in (
        ("temperature", _MOST_KELVIN, "K"),
        ("pressure", _MOST_GIGAPASCAL, "GPa"),
    ):
        if abs(checked[name]) > most:
            raise ValueError(
                f"{name} is in {unit}, and must be at most {most}; got {checked[name]:g}"
            )
    given = _checked_structures(structures, int(checked["max_atoms"]))
    budget = arguments.integer("budget", budget, LEAST_BUDGET)
    path = Path(folder)
    if path.exists() and not path.is_dir():
        raise FileExistsError(f"{path} exists and is not a folder")
    path.mkdir(parents=True, exist_ok=True)
    identity = checked | {"structures": digest_of([], (Sample(bare_copy(x)) for x in given))}
    with sole_writer(path, path / ".lock"), torch.device("cpu"):
        kept = RunFolder(path, identity)
        return Campaign(given, calculator, kept, checked, budget, progress, reading).run()


def learn(
    structures: Atoms | Iterable[Atoms],
    calculator: BaseCalculator | None,
    folder: FilePath,
    *,
    temperature: float,
    pressure: float = 0.0,
    budget: int = 100,
    max_atoms: int = 128,
    seed: int = 0,
    progress: bool = False,
) -> LearningRun:
    """Makes a potential from structures and a calculator, without any training data.

    It labels some distorted cells, and then repeats four steps: fit, run MD, select the frames that
    are new, and label them. Each label is written as soon as it exists, and the same call goes on
    after any stop. docs/guide/active-learning.md is the guide.

    Args:
        structures: one or more crystals or molecules.
        calculator: any ASE calculator, such as a DFT code or a pretrained model. With None, the
            structures to label are written into the folder, and the next call reads the results.
        folder: where the run is kept. `ts.load(folder)` reads its potential.
        temperature: the highest that the potential is for, in K.
        pressure: the highest that it is for, in GPa.
        budget: the most calculations to make. A later call may raise it.
        max_atoms: the most atoms in a structure that is labelled.
        seed: decides the distortions and the MD.
        progress: whether to print a line for each round.

    Example:
        >>> run = ts.fitting.learn(bulk("Cu"), None, "copper", temperature=900)
        >>> run.status  # with a calculator for None, it would go on to the end
        'waiting'
    """
    settings = {
        "temperature": temperature,
        "pressure": pressure,
        "max_atoms": max_atoms,
        "seed": seed,
    }
    return learn_with_options(structures, calculator, folder, settings, budget, progress, {})
