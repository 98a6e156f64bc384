"""Linear and quadratic fits."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from typing import NamedTuple

import torch
from ase import Atoms
from torch import Tensor, nn
from tqdm import tqdm

from .. import _arguments, _distributed, _quadratic
from .._descriptor import AtomDescriptor
from .._energy import volumes
from .._potential import Potential, Uncertainty
from .._rows import VOIGT, linear_rows, require_memory
from .._zbl import ZBL
from ..models import Linear, Quadratic
from ._data import Sample, Weights, as_sample, batches_of, check_groups, collate, weight_table
from ._least_squares import RidgePath, StreamedFactor, cross_validate, triangle

MAX_COLUMNS = 20_000
_RIDGES = tuple(10.0**exponent for exponent in range(-20, -1))


class LinearFit(NamedTuple):
    """The result of `fit_linear`."""

    potential: Potential
    ridge: float
    validation_loss: float | None  # the mean squared weighted residual of cross-validation


class _Problem:
    """Rows are [constants of each element | features of each element | target]."""

    def __init__(
        self,
        descriptor: AtomDescriptor,
        quadratic: bool,
        constants: bool,
        reference: nn.Module | None,
    ) -> None:
        self.descriptor, self.quadratic, self.reference = descriptor, quadratic, reference
        self.kinds = len(descriptor.elements)
        self.width = (
            _quadratic.expanded_count(descriptor.num_features)
            if quadratic
            else descriptor.num_features
        )
        self.free = self.kinds if constants else 0
        self.columns = self.free + self.kinds * self.width + 1
        self.device = descriptor._known.device
        if self.columns - 1 > MAX_COLUMNS:
            raise ValueError(
                f"the fit would have {self.columns - 1} coefficients, past the limit of {MAX_COLUMNS}"
            )

    def rows(self, samples: Sequence[Sample], weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The weighted rows, the sample that each belongs to, and the rows of the atoms' energies."""
        batch, weights = collate(samples).to(self.device), weights.to(self.device)
        structures, owners, count = batch.structures, batch.structures.batch, len(samples)
        energy, forces, stress = batch.energy, batch.forces, batch.stress
        if self.reference is not None:
            known = self.reference(*structures)
            energy, forces, stress = (
                energy - known["energy"],
                forces - known["forces"],
                stress - known["stress"],
            )
        found = linear_rows(self.descriptor, structures, quadratic=self.quadratic)

        rows = energy.new_zeros(7 * count + 3 * len(owners), self.columns)
        of_energy, of_stress, of_forces = rows.split([count, 6 * count, 3 * len(owners)])
        by_type = nn.functional.one_hot(found.types, self.kinds)[:, : self.free]
        of_atoms = torch.cat(
            [by_type, found.by_type().flatten(1), torch.zeros_like(forces[:, :1])], 1
        )
        of_energy.index_add_(0, owners, of_atoms)
        of_stress[:, self.free : -1] = found.virials.flatten(2).flatten(0, 1)
        of_forces[:, self.free : -1].view(found.forces.shape).copy_(found.forces)
        # The virial rows hold minus the stress times the volume.
        volume = volumes(structures.cell).clamp(min=1e-100)
        virial = -stress[:, VOIGT[0], VOIGT[1]] * volume.unsqueeze(1)
        rows[:, -1] = torch.cat([energy, virial.flatten(), forces.flatten()])

        each = torch.arange(count, device=self.device)
        of_row = [each, each.repeat_interleave(6), owners.repeat_interleave(3)]
        factors = [weights[:, 0] / batch.sizes, weights[:, 2] / volume, weights[:, 1]]
        scale = torch.cat([factor[index] for factor, index in zip(factors, of_row, strict=True)])
        of_atoms *= torch.maximum(factors[0], factors[2])[owners].unsqueeze(1)
        return (
            rows.mul_(scale.unsqueeze(1)),
            torch.where(scale > 0, torch.cat(of_row), -1),
            of_atoms,
        )

    def by_element(self, values: Tensor) -> Tensor:
        """[columns - 1, ...] as [element, constant and features, ...]."""
        constants = (
            values[: self.free] if self.free else values.new_zeros(self.kinds, *values.shape[1:])
        )
        return torch.cat(
            [constants.unsqueeze(1), values[self.free :].unflatten(0, (self.kinds, -1))], 1
        )


def _stream(
    problem: _Problem,
    data: Iterable[Sample | Atoms],
    weights: Weights,
    by_group: Mapping[str, Weights],
    folds: int,
    progress: bool,
) -> tuple[list[Tensor], Tensor, int]:
    """Over all processes: the factor of each fold, that of the atoms' rows, and the number of rows."""
    rank, size = _distributed.rank_and_size()
    groups: set[str] = set()
    elements: set[str] = set()
    positions: list[int] = []  # in the data, of this process's samples that are not yet in a batch

    def own_samples() -> Iterator[Sample]:
        total = len(data) if isinstance(data, Sized) else None
        for index, item in enumerate(
            tqdm(data, "rows", total, disable=not progress or rank > 0, unit=" structures")
        ):
            sample = as_sample(item)
            groups.add(sample.group)
            if len(elements) < problem.kinds:
                elements.update(sample.atoms.symbols.species())
            if index % size == rank:
                positions.append(index)
                yield sample

    *factors, atoms = (StreamedFactor(problem.columns, problem.device) for _ in range(folds + 1))
    for samples in batches_of(own_samples(), min(2048, 400_000 // problem.columns)):
        rows, owners, of_atoms = problem.rows(samples, weight_table(samples, weights, by_group))
        atoms.add(of_atoms)
        fold_of = torch.tensor(
            [*(index % folds for index in positions[: len(samples)]), -1], device=rows.device
        )
        del positions[: len(samples)]
        for fold, factor in enumerate(factors):
            factor.add(rows[fold_of[owners] == fold])
    check_groups(by_group, groups)
    shares = [
        _distributed.gather((factor.factor().cpu(), factor.rows)) for factor in (*factors, atoms)
    ]
    counts = [sum(rows for _, rows in share) for share in shares[:-1]]
    if min(counts) == 0:
        raise ValueError(
            f"data has no label with a weight above zero{' in one of the folds' * (folds > 1)}"
        )
    if missing := sorted(set(problem.descriptor.elements) - elements):
        raise ValueError(f"the descriptor has the elements {missing}, which are not in the data")
    merged = [triangle([factor for factor, _ in share]) for share in shares]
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
        group_weights: replaces `weights` for the groups that it names.
        reference: a potential to subtract from the labels. A `models.ZBL` becomes part of the
            result; any other is for you to add back.
        ridge: the penalty on the coefficients of columns scaled to unit norm. "cv", or a list of
            values, chooses it by cross-validation over `folds` interleaved parts of the data.
        constants: whether to fit each element's constant energy.
    """
    if not isinstance(descriptor, AtomDescriptor):
        raise TypeError(
            f"descriptor must be a SNAP or ACE descriptor, got {type(descriptor).__name__}"
        )
    ridge = _RIDGES if isinstance(ridge, str) and ridge == "cv" else _arguments.plain(ridge)
    choosing = isinstance(ridge, Sequence) and not isinstance(ridge, str)
    ridges = [_arguments.real("ridge", value) for value in (ridge if choosing else [ridge])]
    if not ridges or min(ridges) < 0:
        raise ValueError(f"ridge must not be negative or empty, got {ridge}")
    folds = _arguments.integer("folds", folds, 2, 100) if choosing else 1
    problem = _Problem(descriptor, quadratic, constants, reference)
    require_memory("the fit", (3 * folds + 7) * problem.columns**2, "Use fewer features or folds.")

    factors, atoms, rows = _stream(
        problem, data, weights or Weights(), group_weights or {}, folds, progress
    )
    losses = cross_validate(factors, problem.free, ridges) if choosing else [0.0]
    loss, chosen = min(zip(losses, ridges, strict=True))
    path = RidgePath(triangle(factors), problem.free)

    model = (Quadratic if quadratic else Linear)(descriptor)
    model._load_file_order(problem.by_element(path.solve(chosen)))
    potential = Potential(descriptor, model, reference if isinstance(reference, ZBL) else None)
    # Totals and forces do not say how energy is shared among atoms. With the atoms' own rows, that
    # freedom does not count as uncertainty, and only a new kind of environment does.
    anchored = RidgePath(triangle([*factors, atoms]), problem.free)
    roots = problem.by_element(path.noise(chosen, rows) * anchored.covariance_root(chosen))
    potential._uncertainty = Uncertainty(torch.linalg.qr(roots.transpose(1, 2), mode="r").R)
    return LinearFit(potential.to(problem.device), chosen, loss / rows if choosing else None)
