"""`fit_auto` itself."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from ase import Atoms

from ..._common import arguments, distributed
from ..._common.paths import FilePath
from ..._potentials.models.polynomial import Linear, Quadratic
from ..._potentials.potential import Potential, require_potential
from .._assess.grade import attach_grade
from .._assess.survey import Survey
from .._data.digest import digest_of
from .._data.examination import ExaminedData, examine
from .._data.free_atoms import doubt_about_free_atoms, free_atom_energies
from .._data.geometry import is_isolated
from .._data.samples import Sample, as_sample
from .._data.splitting import Split, split_examined
from .._data.weights import Weights
from .._linear.stress_sign import require_sign_of_stress
from .._provenance import provenance_of
from .._training.state import FinishedSteps, StateFile
from .budget import SIZES, Budget
from .continuation import digest_of_parameters, prepare
from .job import Job
from .more_elements import can_take_more_elements
from .plan import carry_out
from .recipe import METHODS, WEIGHTS, Recipe

_VALIDATION = 0.1  # the share that the method "learned" holds out
# The fewest structures that are held out, by the least size of the data. One alone says little.
_FEWEST_HELD = {5: 1, 12: 2, 20: 3}


class AutoFit(NamedTuple):
    """The result of `fit_auto`.

    Args:
        potential: the fitted potential.
        flags: its choices, as flags of `torchsnap fit --auto`.
    """

    potential: Potential
    flags: str


def _bound_elements(data: Iterable[Sample]) -> set[str]:
    return {x for s in data if not is_isolated(s.atoms) for x in s.atoms.symbols.species()}


def usual_weights(data: Iterable[Sample], start: Potential | None, recipe: Recipe) -> Weights:
    """The default weights, which depend on the method that the fit will take."""
    elements = sorted(_bound_elements(data))
    if start is not None:
        require_potential(start)
        elements = start.elements + [x for x in elements if x not in start.elements]
    return WEIGHTS[_choose_method(recipe, elements, start)]


def examine_for_auto(
    data: Iterable[Sample],
    weights: Weights,
    group_weights: Mapping[str, Weights] | None,
    start_from: Potential | None,
    other_groups: Iterable[str] = (),
) -> ExaminedData:
    """Examines the data of an automatic fit, and settles the elements of its potential."""
    if start_from is None:
        return examine(data, weights, group_weights, None, other_groups)
    require_potential(start_from)
    new = sorted(_bound_elements(data).difference(start_from.elements))
    if new and not can_take_more_elements(start_from):
        raise ValueError(
            f"the data has {new}, but start_from has the elements {start_from.elements}. Only a "
            "potential with embedded elements can take new ones; fit anew instead"
        )
    return examine(data, weights, group_weights, [*start_from.elements, *new], other_groups)


def _choose_method(recipe: Recipe, elements: Sequence[str], start: Potential | None) -> str:
    """The method that was named, if it can do the job, or else the usual one for it."""
    method = recipe.method
    if method not in (None, *METHODS):
        raise ValueError(f"method must be one of {list(METHODS)}, got {method!r}")
    needs_network = recipe.neurons or recipe.layers not in (None, 1) or recipe.pair_cutoff
    if start is None:
        can_be_linear, is_usually_linear = not needs_network, len(elements) <= 1
    else:
        can_be_linear = isinstance(start.model, Linear | Quadratic) and elements == start.elements
        can_be_linear, is_usually_linear = can_be_linear and not start.descriptor.hops(), True
    if method == "linear" and not can_be_linear:
        raise ValueError(
            "method 'linear' is for one layer without neurons or pair_cutoff, or for a linear or "
            "quadratic start_from without new elements; fit_linear takes any descriptor"
        )
    method = method or ("linear" if can_be_linear and is_usually_linear else "learned")
    if method == "linear" and (unused := recipe.given("epochs", "learning_rate", "batch_atoms")):
        raise ValueError(
            f"{next(iter(unused))} has no effect with the method 'linear', which is the default for "
            "one element and for a linear start_from. Leave it out, or name the method 'learned'"
        )
    return method


def _split(
    examined: ExaminedData, validation: float | Sequence[Sample] | None, method: str, seed: int
) -> Split:
    """Isolated atoms are in neither part, since their energies are held exactly."""
    bound = examined.without_isolated()
    if not bound:
        raise ValueError("data has no structure, isolated atoms aside")
    if validation is None:
        validation = _VALIDATION if method == "learned" else 0.0
    fewest = max((held for count, held in _FEWEST_HELD.items() if len(bound) >= count), default=0)
    return split_examined(bound, validation, seed, fewest)


def _summary(start: Potential) -> dict[str, Any]:
    """What is known of an earlier fit, without its own long records."""
    kept = ("torchsnap_version", "function", "choices", "seed", "data")
    return {name: value for name, value in (start.provenance or {}).items() if name in kept}


@torch.inference_mode(False)
@torch.enable_grad()
def fit_auto(
    data: Iterable[Sample | Atoms],
    size: str = "medium",
    *,
    method: str | None = None,
    validation: float | Iterable[Sample | Atoms] | None = None,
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
    batch_atoms: int | None = None,
    substitution: bool | None = None,
    layers: int | None = None,
    pair_cutoff: float | None = None,
    md_seconds: float | None = None,
    checkpoint: FilePath | None = None,
    device: torch.device | str = "cpu",
    seed: int = 0,
    progress: bool = False,
) -> AutoFit:
    """Fits an ACE potential for MD, and chooses its settings for you.

    Short trial fits choose whatever is left at None, by the error on data that is held out. The
    last stage uses all the data. The potential gets a repulsive core, and is tried in hot MD. Its
    `provenance` records the trials, the validation errors and the MD, and docs/reference/methods.md
    has the details. Under torchrun every process passes the same data, and they share the work.

    Args:
        data: `Sample`s, or `ase.Atoms` with labels.
        size: "small", "medium" or "large": how much the potential may cost in MD, and how long
            the fit may take.
        method: "linear" solves for linear ACE exactly, which stock LAMMPS runs. It is the default
            for one element, and for a linear or quadratic `start_from`. "learned" trains radial
            functions and a small network. By default, a small linear fit competes with it.
        validation: the fraction of the data to hold out, or other data. By default "learned" holds
            out a tenth until its last stage, and "linear" cross-validates.
        start_from: a potential to go on from, which is copied and keeps its form. Its constants are
            refitted, its core moves inwards if need be, and embedded elements take new ones.
        free_atoms: the energy of each isolated atom that is known, in eV, by symbol. Others are
            taken from isolated atoms in the data, or else left to the fit.
        cutoff: the range of the basis, in Angstrom. By default, trial fits choose it.
        nmax: the number of radial channels of each rank.
        lmax: the highest l of each rank, or one for all.
        max_degree: keeps the functions whose sum of n + l is at most this.
        neurons: the width of the network. With 0 the model is linear.
        weights: those of energy, forces and stress. By default they are 150, 1 and 20 for the
            method "linear", and 40, 1 and 5 for "learned".
        group_weights: replaces `weights` for the groups that it names.
        ridge: the strength of the prior. A network's is on the weights of standardised features,
            and that of the method "linear" is scaled as in `fit_linear`.
        core: where the core repulsion starts, as a share of a pair's two covalent radii; 0 for none.
        epochs: the number of passes over the data.
        learning_rate: the largest that training uses.
        batch_atoms: the most atoms in a step, over all processes. By default 256 for each
            process on a CPU, and 4096 on a GPU.
        substitution: whether to use the prior that swaps alike metals in alloys.
        layers: 2 adds a second layer of ACE, which sees twice as far and costs about three times
            as much. By default "large" takes it if it wins its trial.
        pair_cutoff: the range of a further two-body term, in Angstrom; 0 for none.
        md_seconds: about how many seconds of one core each round of trial MD takes; 0 for no MD.
        checkpoint: a file that is written as training goes. If it exists, training resumes from it.
        device: where to train.
        seed: decides the first weights, the held-out data, the order of the rest, and the probes for holes.
        progress: whether to print the choices and show a progress bar, with the validation errors.

    Example:
        >>> data = ts.fitting.read_dataset("train.extxyz")
        >>> quick = {"epochs": 2, "md_seconds": 0}  # leave these out for a real fit
        >>> potential = ts.fitting.fit_auto(data, "small", **quick).potential
    """
    if size not in list(SIZES):
        raise ValueError(f"size must be one of {list(SIZES)}, got {size!r}")
    seed, device = arguments.integer("seed", seed, 0), distributed.local_device(device)
    recipe = Recipe(
        cutoff, nmax, lmax, max_degree, neurons, ridge, core, layers, pair_cutoff,
        epochs, learning_rate, batch_atoms, substitution, md_seconds, method,
    )  # fmt: skip
    if start_from is not None and (of_form := recipe.given_form()):
        raise ValueError(
            f"{next(iter(of_form))} has no effect with start_from, which keeps its form"
        )
    others = [as_sample(item) for item in validation] if isinstance(validation, Iterable) else []
    items = data if isinstance(data, ExaminedData) else [as_sample(item) for item in data]
    weights = weights or usual_weights(items, start_from, recipe)
    examined = examine_for_auto(
        items, weights, group_weights, start_from, {s.group for s in others}
    )
    require_sign_of_stress(examined.examiner.stressed.samples())
    method = _choose_method(recipe, examined.elements, start_from)
    split = _split(
        examined, others if isinstance(validation, Iterable) else validation, method, seed
    )
    samples = split.examined.samples
    survey, known = Survey(samples, examined.elements), free_atom_energies(examined, free_atoms)
    if doubt := doubt_about_free_atoms(samples, known):
        warnings.warn(doubt, stacklevel=2)

    start = None
    if start_from is not None:
        start, known = prepare(start_from, survey, split.training.samples, known, device)
    budget = Budget(SIZES[size], split.training.samples, len(examined.elements), device)
    plain = {
        name: np.asarray(arguments.to_python(x)).tolist() for name, x in recipe.given().items()
    }
    examiner = examined.examiner
    run = [size, plain, method, examiner.weights, examiner.by_group, seed, known, len(split.held)]
    run += [budget.batch_atoms(), start and digest_of_parameters(start)]
    steps = FinishedSteps(StateFile(checkpoint, digest_of(run, [*split.training, *split.held])))
    job = Job(recipe, split, survey, known, budget, device, seed, steps, progress)
    potential, chosen, record = carry_out(job, method, start)

    attach_grade(potential, samples + [Sample(Atoms(symbol)) for symbol in known])
    record |= {"free_atoms": known, "flags": chosen.flags()}
    if start_from is not None:
        record["start_from"] = _summary(start_from)
    choices = {"size": size, **dataclasses.asdict(chosen)}
    potential.provenance = provenance_of(
        "fit_auto", choices, seed, examined.examiner, examined, **record
    )
    return AutoFit(potential, chosen.flags())
