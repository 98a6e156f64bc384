"""Linear and quadratic fits."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from typing import NamedTuple

import torch
from ase import Atoms
from torch import Tensor, nn
from tqdm import tqdm

from .._common import arguments, distributed
from .._common.memory import require_memory
from .._descriptors.atom_descriptor import AtomDescriptor, require_atom_descriptor
from .._potentials.base import require_energy_module
from .._potentials.models.polynomial import Linear, Quadratic
from .._potentials.potential import Potential
from .._potentials.zbl import ZBL
from ._data import Sample, Weights, as_sample, batches_of, check_groups, read_weights, weight_table
from ._design import DesignMatrix
from ._least_squares import RidgePath, StreamedFactor, cross_validate, r_factor

_RIDGES = tuple(10.0**exponent for exponent in range(-20, -1))


class LinearFit(NamedTuple):
    """The result of `fit_linear`.

    Args:
        potential: the fitted potential.
        ridge: the strength that was used.
        validation_loss: the mean squared weighted residual of cross-validation, if there was one.
    """

    potential: Potential
    ridge: float
    validation_loss: float | None


def _stream(
    design: DesignMatrix,
    data: Iterable[Sample | Atoms],
    weights: Weights,
    by_group: Mapping[str, Weights],
    folds: int,
    progress: bool,
) -> tuple[list[Tensor], Tensor, int]:
    """Over all processes: the factor of each fold, that of the atoms' rows, and the number of rows."""
    rank, size = distributed.rank_and_size()
    groups: set[str] = set()
    elements: set[str] = set()
    positions: list[int] = []  # in the data, of this process's samples that are not yet in a batch

    def samples_of_this_process() -> Iterator[Sample]:
        total = len(data) if isinstance(data, Sized) else None
        bar = tqdm(data, "rows", total, disable=not progress or rank > 0, unit=" structures")
        for index, item in enumerate(bar):
            sample = as_sample(item)
            groups.add(sample.group)
            if len(elements) < design.num_elements:
                elements.update(sample.atoms.symbols.species())
            if index % size == rank:
                positions.append(index)
                yield sample

    *factors, atoms = (StreamedFactor(design.columns, design.device) for _ in range(folds + 1))
    for samples in batches_of(samples_of_this_process(), min(2048, 400_000 // design.columns)):
        rows, sample_of_row, of_atoms = design.rows(
            samples, weight_table(samples, weights, by_group)
        )
        atoms.add(of_atoms)
        # The last entry is for the rows without weight.
        fold_of = sample_of_row.new_tensor(
            [*(index % folds for index in positions[: len(samples)]), -1]
        )
        del positions[: len(samples)]
        for fold, factor in enumerate(factors):
            factor.add(rows[fold_of[sample_of_row] == fold])
    check_groups(by_group, groups)
    shares = [
        distributed.gather((factor.factor().cpu(), factor.rows)) for factor in (*factors, atoms)
    ]
    counts = [sum(rows for _, rows in share) for share in shares[:-1]]
    if min(counts) == 0:
        where = " in one of the folds" if folds > 1 else ""
        raise ValueError(f"data has no label with a weight above zero{where}")
    if missing := sorted(set(design.descriptor.elements) - elements):
        raise ValueError(f"the descriptor has the elements {missing}, which are not in the data")
    merged = [r_factor([factor for factor, _ in share]) for share in shares]
    return merged[:-1], merged[-1], sum(counts)


@torch.no_grad()
def fit_linear(
    descriptor: AtomDescriptor,
    data: Iterable[Sample | Atoms],
    *,
    quadratic: bool = False,
    weights: Weights | None = None,
    group_weights: Mapping[str, Weights] | None = None,
    reference: nn.Module | None = None,
    ridge: float | str | Sequence[float] = 0.0,
    folds: int = 5,
    constants: bool = True,
    progress: bool = False,
) -> LinearFit:
    """Fits a linear or quadratic potential by least squares, on the descriptor's device.

    The data is read once, and memory does not depend on how much there is. Under torchrun every
    process passes the same data, takes a share of it, and gets the same result.

    Args:
        descriptor: a `SNAPDescriptor` or `ACEDescriptor`.
        data: `Sample`s, or `ase.Atoms` with labels.
        quadratic: whether to fit the products of the features too.
        weights: those of energy, forces and stress; by default `Weights()`.
        group_weights: replaces `weights` for the groups that it names.
        reference: a potential to subtract from the labels. A `models.ZBL` becomes part of the
            result; any other is for you to add back.
        ridge: the penalty on the coefficients of columns scaled to unit norm. "cv", or a list of
            values, chooses it by cross-validation over `folds` interleaved parts of the data.
        folds: the number of those parts.
        constants: whether to fit each element's constant energy.
        progress: whether to show a progress bar.
    """
    require_atom_descriptor(descriptor)
    if reference is not None:
        require_energy_module("reference", reference)
    weights, by_group = read_weights(weights, group_weights)
    ridge = _RIDGES if isinstance(ridge, str) and ridge == "cv" else arguments.to_python(ridge)
    choosing = isinstance(ridge, Sequence) and not isinstance(ridge, str)
    ridges = [arguments.real("ridge", value) for value in (ridge if choosing else [ridge])]
    if not ridges or min(ridges) < 0:
        raise ValueError(f"ridge must not be negative or empty, got {ridge}")
    folds = arguments.integer("folds", folds, 2, 100) if choosing else 1
    design = DesignMatrix(descriptor, quadratic, constants, reference)
    require_memory("the fit", (3 * folds + 7) * design.columns**2, "Use fewer features or folds.")

    factors, atoms, rows = _stream(design, data, weights, by_group, folds, progress)
    if not all(factor.square().sum().isfinite() for factor in (*factors, atoms)):
        raise ValueError(
            "the rows of the fit are NaN or infinite; a setting, weight or label is too large"
        )
    losses = cross_validate(factors, design.free, ridges) if choosing else [0.0]
    loss, chosen = min(zip(losses, ridges, strict=True))
    path = RidgePath(r_factor(factors), design.free)

    model = (Quadratic if quadratic else Linear)(descriptor)
    model.load_file_order(design.by_element(path.solve(chosen)))
    potential = Potential(descriptor, model, reference if isinstance(reference, ZBL) else None)
    # Totals and forces do not say how energy is shared among atoms. With the atoms' own rows, that
    # freedom does not count as uncertainty, and only a new kind of environment does.
    anchored = RidgePath(r_factor([*factors, atoms]), design.free)
    roots = design.by_element(path.noise(chosen, rows) * anchored.covariance_root(chosen))
    potential.set_uncertainty(torch.linalg.qr(roots.transpose(1, 2), mode="r").R)
    return LinearFit(potential.to(design.device), chosen, loss / rows if choosing else None)
