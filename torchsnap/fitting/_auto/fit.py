"""`fit_auto` itself."""

from __future__ import annotations

import copy
import dataclasses
import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from ase import Atoms
from torch import Tensor

from ..._common import arguments, distributed
from ..._common.paths import FilePath
from ..._potentials.models.polynomial import Linear, Quadratic
from ..._potentials.potential import Potential, require_potential
from .._active_set import attach_grade
from .._data import Sample, StructureDataset, Weights, check_groups, read_weights
from .._design import DesignMatrix
from .._least_squares import RidgePath, cross_validate, r_factor
from .._linear import RIDGES
from .._linear_problem import LinearProblem
from .._objective import Objective
from .._survey import Survey
from .._training_state import fingerprint
from .exact import fit_exactly
from .new_potential import constant_energies, new_potential, without_constants
from .probes import Probes
from .readout import SharedReadout
from .recipe import SIZES, Recipe, choose_recipe
from .training import Trainer

_LONE_DISTANCE = 6.0  # Angstrom, from its own images
_CONTINUING = 0.25  # of the epochs and of the learning rate


class AutoFit(NamedTuple):
    """The result of `fit_auto`.

    Args:
        potential: the fitted potential.
        flags: its choices, as flags of `torchsnap fit --auto`.
    """

    potential: Potential
    flags: str


def _is_lone(atoms: Atoms) -> bool:
    return len(atoms) == 1 and bool((atoms.cell.lengths()[atoms.pbc] > _LONE_DISTANCE).all())


def _free_atoms(
    samples: Sequence[Sample], given: Mapping[str, float] | None, elements: list[str]
) -> dict[str, float]:
    arguments.require_type("free_atoms", given, Mapping | None, "a dict by symbol")
    if unknown := set(given or ()) - set(elements):
        raise ValueError(
            f"free_atoms names {sorted(unknown)}, but the data has the elements {elements}"
        )
    by_symbol: dict[str, list[float]] = {}
    for sample in samples:
        if sample.energy is not None and _is_lone(sample.atoms):
            by_symbol.setdefault(sample.atoms.symbols[0], []).append(sample.energy)
    # Of an equation of state's far end, the highest is the nearest to free.
    energies = {symbol: max(values) for symbol, values in by_symbol.items()}
    return energies | {
        symbol: arguments.real("free_atoms", value) for symbol, value in (given or {}).items()
    }


def _overridden(recipe: Recipe, **choices: Any) -> Recipe:
    recipe = dataclasses.replace(
        recipe, **{name: value for name, value in choices.items() if value is not None}
    )
    recipe.open_choices = frozenset(name for name in recipe.open_choices if choices[name] is None)
    if choices["nmax"] is not None and choices["lmax"] is None:
        assert not isinstance(recipe.lmax, int)
        recipe.lmax = [*recipe.lmax, *[1] * len(recipe.nmax)][: len(recipe.nmax)]
    arguments.integer("neurons", recipe.neurons, 0, 1024)
    arguments.integer("epochs", recipe.epochs, 1)
    for name in ("cutoff", "learning_rate"):
        arguments.real(name, getattr(recipe, name), positive=True)
    for name in ("ridge", "core"):
        if arguments.real(name, getattr(recipe, name)) < 0:
            raise ValueError(f"{name} must not be negative, got {getattr(recipe, name)}")
    return recipe


@torch.no_grad()
def _correct_linearly(
    potential: Potential, samples: list[Sample], objective: Objective, progress: bool
) -> None:
    """Adds the fit of what the potential gets wrong. Its ridge pulls towards the old coefficients."""
    model = potential.model
    assert isinstance(model, Linear | Quadratic)
    design = DesignMatrix(potential.descriptor, isinstance(model, Quadratic), True, potential)
    folds = min(5, len(samples))
    problem = LinearProblem(
        potential.descriptor,
        design,
        samples,
        objective.weights,
        objective.by_group,
        folds,
        progress,
    )
    ridge = (
        cross_validate(problem.factors, problem.counts, design.free, RIDGES)[0]
        if folds > 1
        else RIDGES[-1]
    )
    correction = design.by_element(RidgePath(r_factor(problem.factors), design.free).solve(ridge))
    table = model.in_file_order(list(model.parameters())) + correction
    model.load_file_order(table)
    potential.set_uncertainty(None)


class _Run(NamedTuple):
    objective: Objective
    recipe: Recipe
    seed: int
    checkpoint: FilePath | None
    progress: bool

    def train(
        self,
        potential: Potential,
        samples: list[Sample],
        survey: Survey,
        prior: Callable[[], Tensor] | None,
        start: object,
    ) -> None:
        """`start` is whatever else a resumed run must have in common with the first."""
        settings = [self.recipe.flags(), self.objective.by_group, self.seed, start]
        trainer = Trainer(
            potential, self.objective, samples, self.recipe, prior, Probes(samples, survey)
        )
        trainer.run(
            self.seed, self.checkpoint, fingerprint(potential, samples, [], settings), self.progress
        )


def _fit_new(
    run: _Run, samples: list[Sample], elements: list[str], free_atoms: dict[str, float]
) -> Potential:
    constants = dict(
        zip(elements, constant_energies(samples, elements, free_atoms).tolist(), strict=True)
    )
    lone = {
        symbol: free_atoms[symbol] - constants[symbol]
        for symbol in elements
        if symbol in free_atoms
    }
    labelled = without_constants(samples, constants)
    survey = Survey(labelled, elements)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(run.seed)
        potential, prior = new_potential(labelled, survey, run.recipe, lone, run.objective.device)
    run.train(potential, labelled, survey, prior, lone)
    assert isinstance(potential.model, SharedReadout)
    potential.model = potential.model.finished(
        potential.model.lone.new_tensor(list(constants.values()))
    )
    return potential


def _fit_one_element(
    run: _Run, samples: list[Sample], element: str, free_atom: float | None
) -> Potential:
    labelled = without_constants(samples, {element: free_atom or 0.0})
    survey = Survey(labelled, [element])
    potential = fit_exactly(
        labelled,
        survey,
        run.recipe,
        run.objective,
        free_atom is None,
        run.seed,
        run.checkpoint,
        run.progress,
    )
    assert isinstance(potential.model, Linear)
    potential.model.bias.data += free_atom or 0.0
    return potential


def _fit_further(
    run: _Run, samples: list[Sample], survey: Survey, potential: Potential
) -> Potential:
    if isinstance(potential.model, Linear | Quadratic):
        _correct_linearly(potential, samples, run.objective, run.progress)
        return potential
    if not any(parameter.requires_grad for parameter in potential.parameters()):
        raise ValueError(
            "start_from has no parameter to train; read a .yace with ts.load(path, trainable=True)"
        )
    potential.set_grade(None)
    start = hashlib.sha256(
        b"".join(p.detach().cpu().numpy().tobytes() for p in potential.parameters())
    )
    run.train(potential, samples, survey, None, start.hexdigest())
    return potential


def fit_auto(
    data: Iterable[Sample | Atoms],
    size: str = "medium",
    *,
    start_from: Potential | None = None,
    free_atoms: Mapping[str, float] | None = None,
    cutoff: float | None = None,
    nmax: Sequence[int] | None = None,
    lmax: int | Sequence[int] | None = None,
    max_degree: int | None = None,
    neurons: int | None = None,
    weights: Weights | None = None,
    group_weights: Mapping[str, Weights] | None = None,
    ridge: float | None = None,
    core: float | None = None,
    epochs: int | None = None,
    learning_rate: float | None = None,
    checkpoint: FilePath | None = None,
    device: torch.device | str = "cpu",
    seed: int = 0,
    progress: bool = False,
) -> AutoFit:
    """Fits an ACE potential for MD, with core repulsion and guarded against holes.

    One element gets a linear model, solved exactly. Several get learned radial functions and a small
    network, as one does if `neurons`, `epochs` or `learning_rate` is given.
    Whatever is left at None is chosen from the data; docs/guide/fitting.md says how. Under torchrun every
    process passes the same data, and they share each batch.

    Args:
        data: `Sample`s, or `ase.Atoms` with labels.
        size: "small", "medium" or "large". A larger potential is more accurate and slower.
        start_from: a potential to go on from, which keeps its form. It is copied, not changed.
        free_atoms: the energy of each isolated atom that is known, in eV, by symbol. Others are
            taken from isolated atoms in the data, or else left to the fit.
        cutoff: the range of the basis, in Angstrom.
        nmax: the number of radial channels of each rank.
        lmax: the highest l of each rank, or one for all.
        max_degree: keeps the functions whose sum of n + l is at most this.
        neurons: the width of the network. With 0 the model is linear.
        weights: those of energy, forces and stress.
        group_weights: replaces `weights` for the groups that it names.
        ridge: the strength of the prior. A network's is on the weights of standardised features,
            and that of an exact fit is scaled as in `fit_linear`.
        core: where the core repulsion starts, as a share of a pair's two covalent radii; 0 for none.
        epochs: the number of passes over the data.
        learning_rate: the largest that training uses.
        checkpoint: a file that is written as training goes. If it exists, training resumes from it.
        device: where to train.
        seed: decides the first weights, the order of the data, and the probes for holes.
        progress: whether to print the choices and show a progress bar.
    """
    if size not in list(SIZES):
        raise ValueError(f"size must be one of {list(SIZES)}, got {size!r}")
    dataset = StructureDataset(data)
    device = distributed.local_device(device)
    samples = [sample for sample in dataset if not _is_lone(sample.atoms)]
    if not samples:
        raise ValueError("data has no structure, isolated atoms aside")
    form = {
        "cutoff": cutoff,
        "nmax": nmax,
        "lmax": lmax,
        "max_degree": max_degree,
        "neurons": neurons,
        "ridge": ridge,
        "core": core,
    }
    elements = StructureDataset(samples).elements
    if start_from is not None:
        require_potential(start_from)
        if given := [
            name for name, value in (form | {"free_atoms": free_atoms}).items() if value is not None
        ]:
            raise ValueError(f"{given[0]} has no effect with start_from, which keeps its form")
        if unknown := set(dataset.elements) - set(start_from.elements):
            raise ValueError(
                f"the data has {sorted(unknown)}, but start_from has the elements {start_from.elements}"
            )
        samples = dataset.samples
    survey = Survey(samples, dataset.elements if start_from is not None else elements)
    is_trained = (
        start_from is not None or neurons or epochs is not None or learning_rate is not None
    )
    recipe = choose_recipe(samples, survey, SIZES[size], len(elements) == 1 and not is_trained)
    if start_from is not None:
        recipe.epochs = 1 + int(_CONTINUING * recipe.epochs)
        recipe.learning_rate = _CONTINUING * recipe.learning_rate
    recipe = _overridden(
        recipe, **form, weights=weights, epochs=epochs, learning_rate=learning_rate
    )
    # A new potential is trained on small numbers, for which float32 is enough.
    dtype = torch.float32 if start_from is None else torch.float64
    objective = Objective(*read_weights(recipe.weights, group_weights), device, dtype)
    check_groups(objective.by_group, {sample.group for sample in dataset})
    run = _Run(objective, recipe, arguments.integer("seed", seed, 0), checkpoint, progress)

    def announce() -> None:
        if progress and distributed.rank_and_size()[0] == 0:
            print(f"choices: --auto {recipe.flags(with_model=start_from is None)}", flush=True)

    if start_from is not None:
        announce()
        potential = _fit_further(run, samples, survey, copy.deepcopy(start_from).to(device))
    elif recipe.is_exact:
        known = _free_atoms(dataset.samples, free_atoms, dataset.elements)
        potential = _fit_one_element(run, samples, elements[0], known.get(elements[0]))
        announce()
    else:
        announce()
        potential = _fit_new(
            run, samples, elements, _free_atoms(dataset.samples, free_atoms, dataset.elements)
        )
    attach_grade(potential, samples)
    return AutoFit(potential, recipe.flags(with_model=start_from is None))
