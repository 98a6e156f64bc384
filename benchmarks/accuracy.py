"""Test error against cost for `fit_auto`, beside NEP, MTP, LAMMPS's POD and the published SNAPs.

Fits are kept in the work folder, so they can be made beforehand with --fit-only, several at a time.
Cost is the time per atom on the test structures, over that of `pair_style snap` with Ta06A. MACE is
not run: its errors are the published ones.
"""

from __future__ import annotations

import argparse
import functools
import json
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from ase import Atoms
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Canvas

import torchsnap as ts
from tests.support.conda_lammps import CondaLammps, find_program
from tests.support.lammps_reference import POTENTIALS, Lammps
from torchsnap.fitting._assess.dynamics import repeated_to

from .cases import pair_snap, rattled
from .pod import fit_pod, in_lammps_frame
from .stability import deepest_relaxation, holes, survives
from .timing import Work, race, typical

Samples = Sequence[ts.fitting.Sample]
SIZES = ("small", "medium", "large")


class DataSet(NamedTuple):
    """`kelvin` is that of the MD test: 1.5 times the melting point, for a solid."""

    train: str
    tests: dict[str, str]
    kelvin: float


DATA = {
    "Mo": DataSet("mlearn/Mo_train.extxyz", {"Mo": "mlearn/Mo_test.extxyz"}, 4344),
    "Si": DataSet("mlearn/Si_train.extxyz", {"Si": "mlearn/Si_test.extxyz"}, 2531),
    "nbmotaw": DataSet(
        "nbmotaw/train.extxyz",
        {"Nb-Mo-Ta-W": "nbmotaw/test.extxyz", "multinary": "nbmotaw/multinary.extxyz"},
        4740,
    ),
    "acac": DataSet(
        "acac/train_300K.xyz",
        {"acac, 300 K": "acac/test_MD_300K.xyz", "acac, 600 K": "acac/test_MD_600K.xyz"},
        1000,
    ),
    **{
        name: DataSet(
            f"peers/{name}/train.extxyz.gz", {name: f"peers/{name}/test.extxyz.gz"}, kelvin
        )
        for name, kelvin in (("PbTe", 1800), ("MoSi2N4", 2000), ("graphene", 3000), ("water", 600))
    },
}
_MD_ATOMS = (48, 256)
_TIMED_ATOMS = 5000  # of a test set
_OUR_COLOUR = "#2a6f97"
_PEER_COLOUR = "#bc6c25"
_PANELS_ABREAST = 4  # in a row of the figure
_COSTS = (0.004, 40)  # the range of its axis, in units of Ta06A's cost


class Row(NamedTuple):
    """The errors are in meV/atom and eV/Angstrom. A model that is not run has no cost."""

    test: str
    model: str
    energy: float
    forces: float
    cost: float | None


# Batatia et al., arXiv:2206.07697, table 3.
_PUBLISHED = (
    Row("acac, 300 K", "MACE, published", 0.06, 0.0051, None),
    Row("acac, 600 K", "MACE, published", 0.31, 0.0224, None),
)


def _fitted(samples: Samples, size: str, path: Path) -> tuple[ts.Potential, float]:
    """The potential, and the seconds of one core that its fit took."""
    record = path.with_suffix(".json")
    if not record.exists():
        start = time.process_time()
        ts.save(ts.fitting.fit_auto(samples, size).potential, path)
        record.write_text(json.dumps({"seconds": time.process_time() - start}))
    return ts.load(path), json.loads(record.read_text())["seconds"]


@functools.cache
def _unit() -> Work:
    return pair_snap(rattled("Ta", "bcc", 3.316, 10), "Ta06A", ["Ta"])[0]


def _cost(work: Work, atoms: int) -> float:
    ours, theirs = race(3, work, _unit(), seconds=0.1)
    return float(np.median(ours / atoms / (theirs / 2000)))


def _timed_part(samples: Samples) -> Samples:
    return samples[:: 1 + sum(len(sample.atoms) for sample in samples) // _TIMED_ATOMS]


def _rms_errors(
    samples: Samples, results: Sequence[tuple[float, np.ndarray]]
) -> tuple[float, float]:
    """Of energies in meV/atom and of forces, from each structure's energy and forces."""
    pairs = list(zip(samples, results, strict=True))
    energies = [
        1000 * (energy - sample.energy) / len(sample.atoms) for sample, (energy, _) in pairs
    ]
    forces = np.vstack([forces - sample.forces for sample, (_, forces) in pairs])
    return float(np.sqrt(np.mean(np.square(energies)))), float(np.sqrt(np.mean(forces**2)))


def _nep_row(test: str, path: Path, samples: Samples) -> Row:
    """The authors' own NEP, through calorine."""
    try:
        from calorine.calculators import CPUNEP
    except ModuleNotFoundError as error:
        raise SystemExit("NEP needs calorine; run: pip install calorine") from error
    calculator = CPUNEP(str(path))
    results = [
        (calculator.get_potential_energy(s.atoms), calculator.get_forces(s.atoms)) for s in samples
    ]
    # Each has a calculator of its own, so that the model is read outside the time.
    timed = [sample.atoms.copy() for sample in _timed_part(samples)[:20]]
    for atoms in timed:
        atoms.calc = CPUNEP(str(path))
        atoms.get_forces()
    cost = _cost(
        lambda: [atoms.calc.calculate(atoms, ["forces"], []) for atoms in timed],
        sum(map(len, timed)),
    )
    return Row(test, "NEP", *_rms_errors(samples, results), cost)


def _mtp_row(test: str, path: Path, samples: Samples, work: Path) -> Row:
    """The authors' own MTP. LAMMPS starts anew for each structure, so this takes every 20th."""
    pair = [f"pair_style mlip load_from={path.resolve()}", "pair_coeff * *"]
    part = [in_lammps_frame(sample) for sample in samples[::20]]
    results, seconds = [], 0.0
    for sample in part:
        peer = CondaLammps(work / "mtp", sample.atoms, [sample.atoms.symbols[0]], pair)
        results.append(peer.energy_and_forces())
        seconds += peer.seconds(3)
    cost = seconds / sum(len(sample.atoms) for sample in part) / (typical(_unit(), 1) / 2000)
    return Row(test, "MTP", *_rms_errors(part, results), cost)


def _our_row(test: str, model: str, potential: ts.Potential, samples: Samples) -> Row:
    errors = ts.fitting.errors(potential, samples)
    structures = ts.from_ase([s.atoms for s in _timed_part(samples)])
    cost = _cost(torch.no_grad()(lambda: potential(*structures)), len(structures.numbers))
    return Row(test, model, 1000 * errors.rmse("energy"), errors.rmse("forces"), cost)


def _lammps_row(test: str, model: str, pair: list[str], samples: Samples) -> Row:
    turned = list(map(in_lammps_frame, samples))
    engines = [Lammps(s.atoms, [s.atoms.symbols[0]], pair, "0.0 bin") for s in turned]
    for engine in engines:
        engine.do("run 0")
    results = [(engine.engine.get_thermo("pe"), engine.per_atom("f")) for engine in engines]
    atoms = sum(engine.count for engine in engines)
    cost = _cost(lambda: [engine.do("run 1 pre no post no") for engine in engines], atoms)
    return Row(test, model, *_rms_errors(turned, results), cost)


def _peers(element: str, train: Samples, test: Samples, work: Path) -> Iterator[Row]:
    yield _lammps_row(element, "POD", fit_pod(train, 5.0, work / f"{element}_pod"), test)
    for model, ending in (("SNAP", ""), ("quadratic SNAP", ".quadratic")):
        stem = POTENTIALS / f"{element}_Zuo_JPCA2020{ending}"
        pair = ["pair_style snap", f"pair_coeff * * {stem}.snapcoeff {stem}.snapparam {element}"]
        yield _lammps_row(element, model, pair, test)


def _md_start(train: Samples) -> Atoms:
    """The structure of least energy, repeated if it is a small cell."""
    lowest = min(train, key=lambda sample: sample.energy / len(sample.atoms))
    return repeated_to(lowest.atoms, *_MD_ATOMS)


def _draw_panel(axes: Axes, rows: list[Row]) -> None:
    ours = [row for row in rows if row.model in SIZES]
    axes.plot([row.cost for row in ours], [1000 * row.forces for row in ours], color=_OUR_COLOUR)
    for row in rows:
        error, is_ours = 1000 * row.forces, row.model in SIZES
        colour = _OUR_COLOUR if is_ours else _PEER_COLOUR
        if row.cost is None:
            axes.axhline(error, color=colour, linestyle=":")
        else:
            axes.plot(row.cost, error, "o" if is_ours else "s", color=colour)
        is_left = row.model in ("medium", "quadratic SNAP")  # to clear their neighbours' names
        axes.annotate(
            row.model,
            (row.cost or _COSTS[0], error),
            (-6 if is_left else 6, 4 if row.cost is None else -3),
            textcoords="offset points",
            horizontalalignment="right" if is_left else "left",
            color=colour,
            size=9,
        )
    axes.set(title=rows[0].test, xscale="log", xlim=_COSTS)
    largest = 1000 * max(row.forces for row in rows)
    axes.set_ylim(0, 1.2 * largest)  # with room for its name


def _draw(rows: list[Row], path: Path) -> None:
    tests = list(dict.fromkeys(row.test for row in rows))
    lines = -(-len(tests) // _PANELS_ABREAST)
    canvas = Canvas(figsize=(10, 0.4 + 2.4 * lines), layout="constrained")
    for index, test in enumerate(tests):
        axes = canvas.add_subplot(lines, _PANELS_ABREAST, index + 1)
        _draw_panel(axes, [row for row in rows if row.test == test])
    canvas.supxlabel("time per atom, over that of Ta06A in LAMMPS (torchsnap is blue)")
    canvas.supylabel("force RMSE on the test set, meV/Å")
    canvas.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("public", type=Path, help="the folder of public data")
    parser.add_argument("work", type=Path, help="a folder for the fitted potentials")
    parser.add_argument(
        "--data", nargs="+", choices=DATA, default=list(DATA), help="by default all"
    )
    parser.add_argument("--sizes", nargs="+", choices=SIZES, default=SIZES, help="by default all")
    parser.add_argument(
        "--fit-only", action="store_true", help="read no test data, and time nothing"
    )
    parser.add_argument(
        "--kept", action="store_true", help="use only the fits that the work folder already has"
    )
    parser.add_argument("--md", action="store_true", help="also run MD, and relax random packings")
    parser.add_argument("--plot", type=Path, help="where to draw error against cost")
    options = parser.parse_args()
    torch.set_num_threads(1)
    options.work.mkdir(parents=True, exist_ok=True)
    rows: list[Row] = []
    for name in options.data:
        data = DATA[name]
        train = ts.fitting.read_dataset(options.public / data.train).samples
        tests = {
            test: ts.fitting.read_dataset(options.public / path).samples
            for test, path in ({} if options.fit_only else data.tests).items()
        }
        for size in options.sizes:
            path = options.work / f"{name}_{size}.npz"
            if options.kept and not path.exists():
                continue
            potential, seconds = _fitted(train, size, path)
            print(
                f"{name}, {size}: {seconds:.0f} s, holes: {holes(potential, train) or 'none'}",
                flush=True,
            )
            if options.md:
                depth = deepest_relaxation(potential, train)
                print(f"  random packings relax to {-depth:+.2f} eV/atom from the data's lowest")
                print(
                    "  MD survives:",
                    survives(potential, _md_start(train), data.kelvin),
                    flush=True,
                )
            rows += [_our_row(test, size, potential, samples) for test, samples in tests.items()]
        if name in ("Mo", "Si") and tests:
            rows += _peers(name, train, tests[name], options.work)
        folder = (options.public / data.train).parent
        if tests and (folder / "nep.txt").exists():
            rows.append(_nep_row(name, folder / "nep.txt", tests[name]))
        if tests and (folder / "pot.mtp").exists() and find_program() is not None:
            rows.append(_mtp_row(name, folder / "pot.mtp", tests[name], options.work))
        rows += [row for row in _PUBLISHED if row.test in tests]
    print("| test set | model | energy, meV/atom | forces, meV/Å | cost |\n|---|---|---|---|---|")
    for row in sorted(rows, key=lambda row: [r.test for r in rows].index(row.test)):
        cost = "" if row.cost is None else f"{row.cost:.2g}"
        print(f"| {row.test} | {row.model} | {row.energy:.3g} | {1000 * row.forces:.3g} | {cost} |")
    if options.plot:
        _draw(rows, options.plot)


if __name__ == "__main__":
    main()
