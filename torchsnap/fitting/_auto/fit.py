"""`fit_auto` itself."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from ase import Atoms

from ..._common import arguments, distributed
from ..._common.paths import FilePath
from ..._potentials.models.polynomial import Linear, Quadratic
from ..._potentials.potential import Potential, require_potential
from .._assess.grade import attach_grade
from .._assess.survey import Survey
from .._data.examination import ExaminedData, examine
from .._data.free_atoms import doubt_about_free_atoms, free_atom_energies
from .._data.geometry import is_isolated
from .._data.samples import Sample, as_sample
from .._data.splitting import Split, split_examined
from .._data.weights import Weights
from .._provenance import provenance_of
from .continuation import prepare
from .job import Fitted, Job
from .learned import continue_learned, fit_new_learned, trained_parameters
from .linear import continue_linear, fit_new_linear
from .more_elements import can_take_more_elements
from .recipe import METHODS, SIZES, WEIGHTS, Recipe, choose_form, choose_training, cutoffs_to_try
from .trials import choose_cutoff

_TRAINING_CHOICES = ("epochs", "learning_rate", "batch_atoms")
_VALIDATION = 0.1  # the share that the method "learned" holds out
_FEWEST_TO_VALIDATE = 5  # structures; with fewer, none can be spared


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


def usual_weights(
    data: Iterable[Sample], start: Potential | None, given: Mapping[str, Any]
) -> Weights:
    """Those of the method that this data and the `given` arguments of `fit_auto` lead to."""
    elements = sorted(_bound_elements(data))
    if start is not None:
        require_potential(start)
        elements = start.elements + [x for x in elements if x not in start.elements]
    with warnings.catch_warnings(action="ignore"):  # the fit itself will warn
        return WEIGHTS[_choose_method(given.get("method"), elements, start, given)]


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


def _choose_method(
    method: str | None, elements: Sequence[str], start: Potential | None, given: Mapping[str, Any]
) -> str:
    """The method that was named, if it can do the job, or else the usual one for it."""
    if method not in (None, *METHODS):
        raise ValueError(f"method must be one of {list(METHODS)}, got {method!r}")
    of_training = [name for name in given if name in _TRAINING_CHOICES]
    if start is None:
        can_be_linear = len(elements) <= 1 and not given.get("neurons")
    else:
        can_be_linear = isinstance(start.model, Linear | Quadratic) and elements == start.elements
    if method == "linear" and not can_be_linear:
        raise ValueError(
            "method 'linear' is for one element and no neurons, or for a linear or quadratic "
            "start_from without new elements; fit_linear takes any descriptor"
        )
    if method is None and can_be_linear and start is None and of_training:
        if "neurons" not in given:
            warnings.warn(
                f"{of_training[0]} selects the method 'learned', whose network stock LAMMPS cannot "
                "run. Name the method to silence this, or leave that setting out to get linear ACE",
                stacklevel=2,
            )
        return "learned"
    method = method or ("linear" if can_be_linear else "learned")
    if method == "linear" and of_training:
        warnings.warn(f"{of_training[0]} has no effect with the method 'linear'", stacklevel=2)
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
    return split_examined(bound, validation, seed, int(len(bound) >= _FEWEST_TO_VALIDATE))


def _fit(
    job: Job,
    recipe: Recipe,
    start: Potential | None,
    given: Mapping[str, Any],
    cutoffs: Sequence[float],
) -> Fitted:
    def announce(settled: Recipe) -> None:
        if job.progress and distributed.is_first():
            print(f"choices: --auto {settled.flags()}", flush=True)

    if recipe.method == "linear":
        fitted = (
            fit_new_linear(job, recipe, given)
            if start is None
            else continue_linear(job, recipe, start)
        )
        announce(fitted.recipe)
        return fitted
    if start is None:
        recipe, trials = choose_cutoff(job, recipe, [] if "cutoff" in given else cutoffs)
        announce(recipe)
        return fit_new_learned(job._replace(notes={"trials": trials}), recipe)
    announce(recipe)
    if not trained_parameters(start):
        raise ValueError(
            "start_from has no parameter to train; read a .yace with ts.load(path, trainable=True)"
        )
    return continue_learned(job, recipe, start)


def _summary(start: Potential) -> dict[str, Any]:
    """What is known of an earlier fit, without its own long records."""
    kept = ("torchsnap_version", "function", "choices", "seed", "data")
    return {name: value for name, value in (start.provenance or {}).items() if name in kept}


def _given(**choices: Any) -> dict[str, Any]:
    return {name: value for name, value in choices.items() if value is not None}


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
    checkpoint: FilePath | None = None,
    device: torch.device | str = "cpu",
    seed: int = 0,
    progress: bool = False,
) -> AutoFit:
    """Fits an ACE potential for MD, with core repulsion and guarded against holes.

    Whatever is left at None is chosen from the data; docs/reference/methods.md says how. The
    potential's `provenance` has the choices, the validation errors and the learning curve. Under
    torchrun every process passes the same data, and they share the work.

    Args:
        data: `Sample`s, or `ase.Atoms` with labels.
        size: "small", "medium" or "large": the size of the basis, and so the cost in MD.
        method: "linear" solves for linear ACE exactly, which stock LAMMPS runs. It is the default
            for one element, and for a linear or quadratic `start_from`. "learned" trains radial
            functions and a small network, and keeps the epoch that validates best.
        validation: the fraction of the data to hold out, or other data. By default "learned" holds
            out a tenth, and "linear" cross-validates and then uses all the data.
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
        substitution: False switches off the prior that swaps alike metals in alloys.
        checkpoint: a file that is written as training goes. If it exists, training resumes from it.
        device: where to train.
        seed: decides the first weights, the held-out data, the order of the rest, and the probes for holes.
        progress: whether to print the choices and show a progress bar, with the validation errors.
    """
    if size not in list(SIZES):
        raise ValueError(f"size must be one of {list(SIZES)}, got {size!r}")
    seed, device = arguments.integer("seed", seed, 0), distributed.local_device(device)
    of_form = _given(
        cutoff=cutoff,
        nmax=nmax,
        lmax=lmax,
        max_degree=max_degree,
        neurons=neurons,
        ridge=ridge,
        core=core,
    )
    of_training = _given(
        epochs=epochs,
        learning_rate=learning_rate,
        batch_atoms=batch_atoms,
        substitution=substitution,
    )
    if start_from is not None and of_form:
        raise ValueError(
            f"{next(iter(of_form))} has no effect with start_from, which keeps its form"
        )
    others = [as_sample(item) for item in validation] if isinstance(validation, Iterable) else []
    items = data if isinstance(data, ExaminedData) else [as_sample(item) for item in data]
    weights = weights or usual_weights(
        items, start_from, {"method": method, **of_form, **of_training}
    )
    examined = examine_for_auto(
        items, weights, group_weights, start_from, {s.group for s in others}
    )
    method = _choose_method(method, examined.elements, start_from, of_form | of_training)
    split = _split(
        examined, others if isinstance(validation, Iterable) else validation, method, seed
    )
    samples = split.examined.samples
    survey, known = Survey(samples, examined.elements), free_atom_energies(examined, free_atoms)
    if doubt := doubt_about_free_atoms(samples, known):
        warnings.warn(doubt, stacklevel=2)

    form = training = start = None
    if start_from is None:
        form = choose_form(samples, survey, SIZES[size], method, of_form)
    else:
        start, known = prepare(start_from, survey, split.training.samples, known, device)
    if method == "learned":
        training = choose_training(
            split.training.samples, SIZES[size], form is None, device, of_training
        )
    job = Job(split, survey, known, device, seed, checkpoint, progress, {})
    recipe = Recipe(method, examined.examiner.weights, form, training)
    potential, recipe, record = _fit(
        job, recipe, start, of_form, cutoffs_to_try(samples, SIZES[size])
    )

    attach_grade(potential, samples + [Sample(Atoms(symbol)) for symbol in known])
    record |= {"free_atoms": known, "flags": recipe.flags()}
    if start_from is not None:
        record["start_from"] = _summary(start_from)
    choices = {"size": size, **dataclasses.asdict(recipe)}
    potential.provenance = provenance_of(
        "fit_auto", choices, seed, examined.examiner, examined, **record
    )
    return AutoFit(potential, recipe.flags())
