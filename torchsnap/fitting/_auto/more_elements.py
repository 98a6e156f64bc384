"""Gives a potential with embedded elements some more of them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from ase.data import atomic_numbers

from ..._common.randomness import seeded
from ..._descriptors.ace.descriptor import ACEDescriptor
from ..._descriptors.ace.two_layers import TwoLayerACE
from ..._potentials.models.finnis_sinclair import FinnisSinclair
from ..._potentials.models.network import MLP
from ..._potentials.models.polynomial import Linear, Quadratic
from ..._potentials.pair import PairTerm
from ..._potentials.potential import Potential
from ..._potentials.zbl import ZBL
from .._assess.premises import core_starts
from .._assess.survey import bond_lengths
from .._priors.core import core_starting_at

_PER_BOND = ("cutoff", "radial_decay", "inner_cutoff", "inner_width")


def can_take_more_elements(potential: Potential) -> bool:
    """Whether its features are the same however many elements there are, and its model is ours."""
    descriptor = potential.descriptor
    is_embedded = type(descriptor) is TwoLayerACE or (
        type(descriptor) is ACEDescriptor and descriptor.embed
    )
    return is_embedded and type(potential.model) in (Linear, Quadratic, MLP, FinnisSinclair)


def _by_pairs(value: Any, donors: list[int]) -> Any:
    return np.array(value)[np.ix_(donors, donors)].tolist() if np.ndim(value) == 2 else value


def _wider_descriptor(
    old: ACEDescriptor, elements: Sequence[str], donors: list[int]
) -> ACEDescriptor:
    recipe: dict[str, Any] = old.fixed_settings()["recipe"] | {"elements": elements}
    recipe |= {name: _by_pairs(recipe[name], donors) for name in _PER_BOND}
    new = ACEDescriptor(**recipe, trainable=True)
    by_neighbor, by_pair = old.radial.by_neighbor, old.radial.by_pair
    assert isinstance(by_neighbor, torch.Tensor)
    weights = {"weight": old.radial.weight.cpu(), "by_neighbor": by_neighbor.cpu()[donors]}
    if isinstance(by_pair, torch.Tensor):
        if new.radial.by_pair is None:
            raise ValueError(
                f"start_from has weights for each pair, which {len(elements)} elements cannot have"
            )
        weights["by_pair"] = by_pair.cpu()[donors][:, donors]
    new.radial.load_state_dict(weights)
    return new


def _wider_layers(old: TwoLayerACE, elements: Sequence[str], donors: list[int]) -> TwoLayerACE:
    new = TwoLayerACE(*(_wider_descriptor(x, elements, donors) for x in (old.first, old.second)))
    shared = {name: getattr(old, name) for name in ("weight", "scale")}
    own = {name: getattr(old, name).cpu()[donors] for name in ("own_weight", "bias", "offset")}
    new.load_state_dict(new.state_dict() | shared | own)
    return new


def _wider_pair_term(old: PairTerm, elements: Sequence[str], donors: list[int]) -> PairTerm:
    settings = old.settings()
    coefficients = np.array(settings["coefficients"])[np.ix_(donors, donors)]
    return PairTerm(elements, settings["cutoff"], settings["rise"], coefficients)


def _wider_zbl(old: ZBL, elements: Sequence[str], donors: list[int]) -> ZBL:
    charges = {(a, b): (first, second) for a, b, first, second in old.settings()["charges"]}
    for new in elements[len(old.elements) :]:
        charges |= {(x, new): (atomic_numbers[x], atomic_numbers[new]) for x in elements}
    return ZBL(elements, _by_pairs(old.inner, donors), _by_pairs(old.outer, donors), charges)


@torch.no_grad()
def with_more_elements(old: Potential, elements: Sequence[str]) -> Potential:
    """A potential on the CPU for `elements`, which begin with the old ones.

    Each new element starts as a copy of the old one that is nearest to it in covalent radius.
    """
    assert isinstance(old.descriptor, ACEDescriptor | TwoLayerACE)
    assert isinstance(old.model, Linear | Quadratic | MLP | FinnisSinclair)
    count, lengths = len(old.elements), bond_lengths(elements)
    sizes = lengths.diagonal()
    donors = [
        *range(count),
        *(int(np.abs(sizes[:count] - size).argmin()) for size in sizes[count:]),
    ]
    with seeded(0):  # the model's weights are replaced
        descriptor = (
            _wider_layers(old.descriptor, elements, donors)
            if isinstance(old.descriptor, TwoLayerACE)
            else _wider_descriptor(old.descriptor, elements, donors)
        )
        settings = old.model.settings()
        settings.pop("embeddings", None)
        model = type(old.model)(descriptor, **settings)
        if isinstance(model, FinnisSinclair) and isinstance(old.model, FinnisSinclair):
            model.set_embeddings([old.model.embeddings[donor] for donor in donors])
        model.load_state_dict({k: v.cpu()[donors] for k, v in old.model.state_dict().items()})
        zbl = None if old.zbl is None else _wider_zbl(old.zbl, elements, donors)
        potential = Potential(descriptor, model, zbl)
        if (pair := old.pair_term()) is not None:
            potential.set_pair_term(_wider_pair_term(pair, elements, donors))
        if old.core is not None:
            shares = core_starts(old.core) / lengths[:count, :count]
            potential.core = core_starting_at(descriptor, lengths * _by_pairs(shares, donors))
    return potential
