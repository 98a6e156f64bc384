"""Potentials and descriptors in torchsnap's own file, which holds no code."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

from .._common.errors import FormatError
from .._common.paths import FilePath
from .._common.randomness import seeded
from .._descriptors.ace.descriptor import ACEDensities, ACEDescriptor
from .._descriptors.ace.two_layers import TwoLayerACE
from .._descriptors.atom_descriptor import AtomDescriptor
from .._descriptors.base import Descriptor
from .._descriptors.gaussian import GaussianDensity
from .._descriptors.snap.descriptor import SNAPDescriptor
from .._formats.pace.spec import AceSpec, Embedding
from .._potentials.core import CoreRepulsion
from .._potentials.models.base import ElementwiseModel
from .._potentials.models.finnis_sinclair import FinnisSinclair
from .._potentials.models.network import MLP
from .._potentials.models.polynomial import Linear, Quadratic
from .._potentials.pace import DensityEmbedding, embedded_potential, is_as_embedded
from .._potentials.pair import PairTerm
from .._potentials.potential import Potential
from .._potentials.zbl import ZBL
from .npz import FORMAT_VERSION, read_archive, write_archive

_MODELS = {
    "linear": Linear,
    "quadratic": Quadratic,
    "mlp": MLP,
    "finnis_sinclair": FinnisSinclair,
    "embedding": DensityEmbedding,
}
_DESCRIPTORS = {
    "snap": SNAPDescriptor,
    "ace": ACEDescriptor,
    "two_layer_ace": TwoLayerACE,
    "gaussian": GaussianDensity,
}


def _name_of(module: nn.Module, known: Mapping[str, type]) -> str:
    for name, kind in known.items():
        if type(module) is kind:
            return name
    raise ValueError(
        f"a checkpoint holds no code, so it cannot hold a {type(module).__name__}; export it instead"
    )


def describe_descriptor(descriptor: Descriptor) -> dict[str, Any]:
    """Plain data from which `build_descriptor` makes the same descriptor."""
    name = "ace" if type(descriptor) is ACEDensities else _name_of(descriptor, _DESCRIPTORS)
    return {"kind": name, **descriptor.settings()}


def _finite_tensors(values: Mapping[str, Any]) -> dict[str, torch.Tensor]:
    tensors = {name: torch.tensor(value, dtype=torch.float64) for name, value in values.items()}
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise ValueError("a weight of the descriptor is NaN or infinite")
    return tensors


def _build_ace(settings: Mapping[str, Any]) -> ACEDescriptor:
    trainable = bool(settings.get("trainable"))
    if "recipe" not in settings:
        ace = ACEDensities if settings["as_densities"] else ACEDescriptor
        return ace.from_spec(AceSpec.from_data(settings["model"]), trainable)
    embedded = ACEDescriptor(**settings["recipe"], trainable=trainable)
    embedded.radial.load_state_dict(_finite_tensors(settings["weights"]))
    return embedded


def build_descriptor(description: Mapping[str, Any]) -> Descriptor:
    """The inverse of `describe_descriptor`."""
    settings = dict(description)
    kind = _DESCRIPTORS[settings.pop("kind")]
    if kind is TwoLayerACE:
        with seeded(0):  # the weights are replaced
            both = TwoLayerACE(*map(_build_ace, settings["layers"]))
        both.load_state_dict(both.state_dict() | _finite_tensors(settings["messages"]))
        return both
    return _build_ace(settings) if kind is ACEDescriptor else kind(**settings)


def describe_potential(potential: Potential) -> dict[str, Any]:
    """All of a potential but its `state_dict`."""
    model: dict[str, Any] = {"kind": _name_of(potential.model, _MODELS)}
    if isinstance(potential.model, ElementwiseModel):
        model |= potential.model.settings()
    descriptor = describe_descriptor(potential.descriptor)
    if trainable := [name for name, _ in potential.descriptor.named_parameters()]:
        descriptor.setdefault("trainable", trainable)
    zbl = None if potential.zbl is None else potential.zbl.settings()
    header = {"descriptor": descriptor, "model": model, "zbl": zbl}
    if potential.core is not None and not is_as_embedded(potential):
        header["core"] = potential.core.settings()
    elif isinstance(potential.model, DensityEmbedding) and not is_as_embedded(potential):
        raise ValueError("a checkpoint cannot hold a PACE potential without the core of its file")
    if (pair := potential.pair_term()) is not None:
        header["pair"] = pair.settings()
    if potential.provenance is not None:
        header["provenance"] = potential.provenance
    return header


def save_checkpoint(module: Potential | Descriptor, path: FilePath) -> None:
    """Writes a potential or a descriptor."""
    if isinstance(module, Potential):
        kind = "potential"
        header = describe_potential(module)
        arrays = module.state_dict()
    else:
        kind = "descriptor"
        header = {"descriptor": describe_descriptor(module)}
        arrays = {}
    write_archive(path, kind, header, arrays, FORMAT_VERSION)


def _build_potential(header: Mapping[str, Any], arrays: Mapping[str, torch.Tensor]) -> Potential:
    descriptor, zbl = build_descriptor(header["descriptor"]), header["zbl"]
    assert isinstance(descriptor, AtomDescriptor), "its descriptor cannot carry a potential"
    if zbl is not None:
        charges = {(a, b): (first, second) for a, b, first, second in zbl["charges"]}
        zbl = ZBL(descriptor.elements, zbl["inner"], zbl["outer"], charges)
    settings = dict(header["model"])
    kind = _MODELS[settings.pop("kind")]
    if kind is DensityEmbedding and isinstance(descriptor, ACEDescriptor):
        potential = embedded_potential(descriptor, zbl)
    else:
        embeddings = [Embedding(**fields) for fields in settings.pop("embeddings", ())]
        with seeded(0):  # the weights are replaced, and must not use up the user's random numbers
            model = kind(descriptor, **settings)
        potential = Potential(descriptor, model, zbl)
        if isinstance(potential.model, FinnisSinclair):
            potential.model.set_embeddings(embeddings)
    if "pair" in header:
        potential.set_pair_term(PairTerm(descriptor.elements, **header["pair"]))
    if "core" in header:
        potential.core = CoreRepulsion.from_spec(AceSpec.from_data(header["core"]))
    if not all(array.isfinite().all() for array in arrays.values()):
        raise ValueError("a parameter is NaN or infinite")
    potential.load_state_dict(arrays)
    if "provenance" in header:
        potential.provenance = dict(header["provenance"])
    return potential


def load_checkpoint(path: FilePath) -> Potential | Descriptor:
    """Reads what `save_checkpoint` wrote."""
    header, arrays = read_archive(path, "potential", "descriptor")
    try:
        return (
            _build_potential(header, arrays)
            if "model" in header
            else build_descriptor(header["descriptor"])
        )
    except (
        ValueError,
        TypeError,
        LookupError,
        ArithmeticError,
        AttributeError,
        AssertionError,
        RuntimeError,
    ) as error:
        raise FormatError(f"{path}: the checkpoint is inconsistent: {error}") from error
