"""Hot, compressed MD from the data's own structures, which finds the holes that a simulation would."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from ase import Atoms, units

from ..._common import distributed
from ..._engines.ase_calculator import Calculator
from ..._potentials.potential import Potential
from .._assess import dynamics
from .._data.samples import Sample
from .._priors.probes import restoring_directions
from .job import Job

MOST_ROUNDS = 4  # of MD; the fit trains on between them
_HEATING = 3.5  # the runs' temperature over the upper quartile of the data's, so that they leave it
_KELVIN = (1200.0, 6000.0)  # the limits of that temperature
_MEASURED = 24  # structures, for the data's temperature
_HEATS = (1.0, 1.0, 0.65, 1.0)  # shares of it, which the runs take in turn
_VOLUMES = (0.82, 0.9)  # the same for a periodic start's volume, since compression finds holes
_ATOMS = (48, 256)  # a smaller cell is repeated, and a larger one is used only if there is no other
_RUNS = 4  # that share the time
_MOST_RUNS = 32  # with those that use the time left by a collapse
_STEP_SECONDS = 3e-4  # modelled: what a step takes in Python
_STEPS_PER_LOOK = 10  # between two checks for a collapse
_LAST_LOOKS = 8  # that are kept of a failed run; a collapse takes less time than they span
_CROWDED_FRAMES = 24  # the most that one run gives as probes
_THERMAL = 1.0  # kT for each atom, by which a hot frame surely lies above the data's lowest
_SIGMAS = 3  # thermal fluctuations; a frame further below the run's level is in a hole


class MDRound(NamedTuple):
    """What one round found.

    Attributes:
        record: plain data on each run, for the report.
        probes: frames outside the data. Those in a hole have the least energy that they should have.
    """

    record: list[dict[str, Any]]
    probes: list[Sample]

    @property
    def has_collapsed(self) -> bool:
        return any(run["failure"] for run in self.record)


def _hot_temperature(samples: Sequence[Sample], calculator: Calculator, seed: int) -> float:
    generator = np.random.default_rng(seed)
    # By atoms, since many small, ideal cells would make any data seem cold.
    sizes = np.array([len(sample.atoms) for sample in samples])
    chosen = generator.choice(len(samples), _MEASURED, p=sizes / sizes.sum())
    found = [dynamics.apparent_temperature(samples[i].atoms, calculator, generator) for i in chosen]
    return float(np.clip(round(_HEATING * np.quantile(found, 0.75), -2), *_KELVIN))


def _start(samples: Sequence[Sample], index: int, generator: np.random.Generator) -> Atoms:
    """The first is the structure of least energy, from which users will start too."""
    limit = max(_ATOMS[1], min(len(sample.atoms) for sample in samples))
    usable = [sample for sample in samples if len(sample.atoms) <= limit]
    sizes = np.array([len(sample.atoms) for sample in usable])
    chosen = usable[generator.choice(len(usable), p=sizes / sizes.sum())]
    if index == 0:
        chosen = min(
            usable, key=lambda s: math.inf if s.energy is None else s.energy / len(s.atoms)
        )
    return dynamics.repeated_to(chosen.atoms, *_ATOMS)


def _run(
    atoms: Atoms, kelvin: float, steps: int, job: Job, generator: np.random.Generator
) -> tuple[int, str | None, list[Sample]]:
    """The steps that were taken, what went wrong, and the probes."""
    watch = dynamics.CollapseWatch(atoms, kelvin, job.survey)
    md = dynamics.langevin(atoms, kelvin, generator)
    frames: list[Sample] = []
    taken, failure = 0, None
    while taken < steps and failure is None:
        taken += _STEPS_PER_LOOK
        try:
            md.run(_STEPS_PER_LOOK)
            frames.append(Sample(dynamics.bare_copy(atoms), atoms.get_potential_energy()))
            failure = watch.failure(atoms)
        except ValueError:  # the positions or the energy are no longer numbers
            failure = "the run blew up"
    last = frames[-_LAST_LOOKS:] if failure else []
    earlier = frames[: len(frames) - len(last)]
    level = watch.lowest + _THERMAL * len(atoms) * units.kB * kelvin
    if earlier:
        level = min(level, float(np.median([frame.energy or 0.0 for frame in earlier])))
    noise = units.kB * kelvin * math.sqrt(1.5 * len(atoms))
    probes = [
        Sample(frame.atoms, level if (frame.energy or 0) < level - _SIGMAS * noise else None)
        for frame in last
    ]
    some = earlier[:: -(1 + len(earlier) // _CROWDED_FRAMES)]
    probes += [
        Sample(frame.atoms) for frame in some if restoring_directions(frame.atoms, job.survey).any()
    ]
    return taken, failure, probes


def _run_all(potential: Potential, job: Job, seconds: float, number: int) -> MDRound:
    cost = cost_in_md(potential, job)
    samples, (rank, size) = (
        job.split.examined.without_isolated().samples,
        distributed.rank_and_size(),
    )
    # Each step would have to wait for a GPU, which these few atoms cannot fill.
    calculator = Calculator(copy.deepcopy(potential), device="cpu")
    hottest = _hot_temperature(samples, calculator, job.seed)
    found, left = MDRound([], []), seconds / size
    for index in range(rank, _MOST_RUNS, size):
        generator = np.random.default_rng([job.seed, number, index])
        atoms = _start(samples, index, generator)
        volume = _VOLUMES[index % len(_VOLUMES)] if atoms.pbc.all() else 1.0
        atoms.set_cell(atoms.cell * volume ** (1 / 3), scale_atoms=atoms.pbc.all())
        atoms.calc, kelvin = calculator, round(_HEATS[index % len(_HEATS)] * hottest, -1)
        of_step = _STEP_SECONDS + cost * len(atoms)
        steps = int(min(left, seconds / _RUNS) / of_step)
        if steps < _STEPS_PER_LOOK * _LAST_LOOKS:
            break
        taken, failure, probes = _run(atoms, kelvin, steps, job, generator)
        left -= taken * of_step
        found.probes.extend(probes)
        found.record.append({
            "formula": atoms.get_chemical_formula(), "kelvin": kelvin, "volume": volume,
            "picoseconds": taken * dynamics.time_step(atoms, kelvin) / 1000, "failure": failure,
        })  # fmt: skip
    shares = distributed.gather(found)
    return MDRound(
        [x for one in shares for x in one.record], [x for one in shares for x in one.probes]
    )


def try_in_md(potential: Potential, job: Job, seconds: float, number: int) -> MDRound:
    """Round `number`, for about so many modelled seconds."""

    def step() -> dict[str, Any]:
        with torch.device("cpu"):
            found = _run_all(potential, job, seconds, number) if seconds else MDRound([], [])
        if found.record:
            collapses = sum(run["failure"] is not None for run in found.record)
            job.say(
                f"MD at up to {found.record[0]['kelvin']:g} K: {collapses} of {len(found.record)} runs collapsed"
            )
        probes = [
            {
                "floor": probe.energy,
                "positions": torch.from_numpy(probe.atoms.positions),
                "numbers": probe.atoms.numbers.tolist(),
                "cell": probe.atoms.cell.array.tolist(),
                "pbc": probe.atoms.pbc.tolist(),
            }
            for probe in found.probes
        ]
        return {"record": found.record, "probes": probes}

    saved = job.steps.result(f"MD {number}", step)
    probes = [
        Sample(
            Atoms(x["numbers"], x["positions"].numpy(), cell=x["cell"], pbc=x["pbc"]), x["floor"]
        )
        for x in saved["probes"]
    ]
    return MDRound(saved["record"], probes)


def cost_in_md(potential: Potential, job: Job) -> float:
    """The modelled seconds for each atom and step."""
    descriptor, pair = potential.descriptor, potential.pair_term()
    layers, pair_cutoff = 1 + descriptor.hops(), 0.0 if pair is None else pair.cutoff
    return job.budget.cost(descriptor.num_features, descriptor.cutoff, layers, pair_cutoff)
