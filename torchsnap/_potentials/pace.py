"""PACE potentials: embeddings of densities, core repulsion, and the way back to a `.yace`."""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from .._common.internal import internal
from .._descriptors.ace.descriptor import ACEDensities, ACEDescriptor
from .._descriptors.module import Float64Module
from .._descriptors.neighbors import Graph, edge_centres, safe_lengths
from .._formats.pace.spec import AceSpec, Embedding
from .models.base import Model
from .models.polynomial import Linear
from .potential import Potential
from .zbl import ZBL


def _falling_step(x: Tensor, end: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
    """1 up to end - width and 0 from `end` on, and its slope."""
    safe_width = torch.where(width > 0, width, 1.0)
    u = torch.where(width > 0, ((x - end + width) / safe_width).clamp(0, 1), (x > end).to(x.dtype))
    return 1 - u**3 * (10 - 15 * u + 6 * u * u), -30 * (u * (1 - u)) ** 2 / safe_width


def _finnis_sinclair(size: Tensor, exponent: Tensor) -> tuple[Tensor, Tensor]:
    """|rho|^m, blended into a line near zero; and its slope."""
    line = 10 ** (6 * (1 - exponent))
    safe = size.clamp(min=1e-10)
    cube = (1e6 * safe.clamp(max=1e-5)) ** 3
    blend = torch.where(size <= 1e-10, 1.0, torch.where(cube <= 30, torch.exp(-cube), 0.0))
    blend_slope = torch.where(size > 1e-10, -3 * cube / safe * blend, 0.0)
    power = safe**exponent
    value = (1 - blend) * power + line * blend * size
    slope = (1 - blend) * exponent * power / safe + line * blend
    return value, slope + blend_slope * (line * size - power)


def _shifted_scaled(size: Tensor, exponent: Tensor) -> tuple[Tensor, Tensor]:
    linear = (exponent - 1).abs() < 1e-10
    exponent = torch.where(linear, 0.5, exponent)
    shift = exponent ** (1 / (1 - exponent)) * torch.exp(-size)
    offset = shift / exponent
    power = (size + shift) ** exponent
    slope = exponent * power / (size + shift) * (1 - shift) + offset
    return torch.where(linear, size, power - offset), torch.where(linear, 1.0, slope)


class DensityEmbedding(Model):
    """The energy of the features (densities, core density). It has no trainable parameters.

    With a `zbl` core one more column follows: the share of the energy that is ACE's.
    """

    _terms: Tensor
    _constants: Tensor

    def __init__(self, spec: AceSpec) -> None:
        super().__init__()
        self._zbl = spec.inner_cutoff_type == "zbl"
        count = max(len(embedding.weights) for embedding in spec.embeddings)
        # [element][weight, exponent, shifted][density]
        terms = np.tile(np.array([0.0, 1.0, 0.0])[:, None], (len(spec.elements), 1, count))
        for of_element, embedding in zip(terms, spec.embeddings, strict=True):
            of_element[:2, : len(embedding.weights)] = embedding.weights, embedding.exponents
            of_element[2] = embedding.npoti == "FinnisSinclairShiftedScaled"
        constants = [
            [e0, embedding.rho_core_cutoff, embedding.drho_core_cutoff]
            for e0, embedding in zip(spec.e0, spec.embeddings, strict=True)
        ]
        self._set_table("_terms", torch.from_numpy(terms))
        self._set_table("_constants", torch.tensor(constants, dtype=torch.float64, device="cpu"))

    @internal
    def energy_and_beta(self, features: Tensor, types: Tensor) -> tuple[Tensor, Tensor]:
        values = features.double()
        weights, exponents, shifted = self._terms.to(values)[types].unbind(1)
        e0, core_end, core_width = self._constants.to(values)[types].unbind(1)
        densities, core = values[:, : weights.size(1)], values[:, weights.size(1)]
        # Not abs(): its derivative at zero would be zero.
        signs = torch.where(densities < 0, -1.0, 1.0)
        power, power_slope = _finnis_sinclair(signs * densities, exponents)
        scaled, scaled_slope = _shifted_scaled(signs * densities, exponents)
        embedded = (weights * signs * torch.where(shifted > 0, scaled, power)).sum(1)
        slopes = weights * torch.where(shifted > 0, scaled_slope, power_slope)
        if self._zbl:
            share = values[:, -1]
            energies = share * embedded + (1 - share) * core
            rest = torch.stack([1 - share, embedded - core], 1)
        else:
            share, share_slope = _falling_step(core, core_end, core_width)
            energies = share * embedded + core
            rest = (1 + embedded * share_slope).unsqueeze(1)
        beta = torch.cat([slopes * share.unsqueeze(1), rest], 1)
        return (energies + e0).to(features.dtype), beta.to(features.dtype)


class _ClosestNeighbor(Float64Module):
    """The share of ACE in each atom's energy, which its closest neighbour decides."""

    _bonds: Tensor

    def __init__(self, spec: AceSpec) -> None:
        super().__init__()
        bonds = [[[bond.rcut, bond.rcut_in, bond.dcut_in] for bond in row] for row in spec.bonds]
        self._set_table("_bonds", torch.tensor(bonds, dtype=torch.float64, device="cpu"))

    def forward(self, vectors: Tensor, graph: Graph, centres: Tensor) -> tuple[Tensor, Tensor]:
        """The shares [N], and the derivative [E, 3] of each edge's centre's share."""
        centre_types, neighbor_types = (
            graph.centre_types[centres],
            graph.atom_types[graph.neighbors],
        )
        cutoff, inner, width = self._bonds.to(vectors)[centre_types, neighbor_types].unbind(1)
        lengths = safe_lengths(vectors)
        margins = torch.where(lengths < cutoff, lengths.detach() - inner + width, 1e30)
        count = graph.centre_types.size(0)
        least = margins.new_full([count], 1e29).scatter_reduce(0, centres, margins, "amin")
        edges = torch.arange(centres.size(0), device=centres.device)
        tied = torch.where(margins == least[centres], edges, centres.size(0))
        first = centres.new_full([count], centres.size(0)).scatter_reduce(0, centres, tied, "amin")
        deciding = edges == first[centres]
        steps, slopes = _falling_step(inner - lengths, width, width)
        shares = lengths.new_ones([count]).index_add(
            0, centres, torch.where(deciding, steps - 1, 0.0)
        )
        return shares, vectors * torch.where(deciding, -slopes / lengths, 0.0).unsqueeze(1)


class ZblCorePotential(Potential):
    """An ACE potential that gives way to ZBL as an atom's closest neighbour comes near."""

    def __init__(self, descriptor: ACEDescriptor, zbl: ZBL | None) -> None:
        super().__init__(descriptor, DensityEmbedding(descriptor.spec), zbl)
        self._closest = _ClosestNeighbor(descriptor.spec)

    def _model_energies(self, vectors: Tensor, graph: Graph) -> tuple[Tensor, Tensor]:
        centres = edge_centres(graph)
        densities = self.descriptor.edge_features(vectors, graph)
        shares, share_slopes = self._closest(vectors, graph, centres)
        features = torch.cat([densities, shares.unsqueeze(1)], 1)
        energies, beta = self.energy_and_beta(features, graph.centre_types)
        gradient = self.descriptor.edge_gradient(vectors, graph, densities, beta[:, :-1])
        return energies, gradient + beta[:, -1:][centres] * share_slopes


def _is_linear(spec: AceSpec) -> bool:
    repels = any(bond.prehc for row in spec.bonds for bond in row)
    if repels or spec.inner_cutoff_type == "zbl":
        return False
    return all(
        tuple(embedding.exponents) == (1,)
        and embedding.rho_core_cutoff >= embedding.drho_core_cutoff
        for embedding in spec.embeddings
    )


def embedded_potential(descriptor: ACEDescriptor, zbl: ZBL | None) -> Potential:
    """The potential of a descriptor whose features are the densities."""
    if descriptor.spec.inner_cutoff_type == "zbl":
        return ZblCorePotential(descriptor, zbl)
    return Potential(descriptor, DensityEmbedding(descriptor.spec), zbl)


def potential_of_spec(spec: AceSpec, zbl: ZBL | None = None) -> Potential:
    """A linear file keeps a feature for each function; others are summed to densities in the kernel."""
    if not _is_linear(spec):
        return embedded_potential(ACEDensities.from_spec(spec), zbl)
    descriptor = ACEDescriptor.from_spec(spec)
    linear = Linear(descriptor)
    table = [
        [e0] + [embedding.weights[0]] * descriptor.num_features
        for e0, embedding in zip(spec.e0, spec.embeddings, strict=True)
    ]
    linear.load_file_order(torch.tensor(table, dtype=torch.float64))
    return Potential(descriptor, linear, zbl)


def spec_of_potential(potential: Potential) -> AceSpec:
    """The `.yace` content that gives this potential's energy, its ZBL term aside."""
    descriptor, linear = potential.descriptor, potential.model
    assert isinstance(descriptor, ACEDescriptor)
    spec = descriptor.spec
    if isinstance(linear, DensityEmbedding):
        return spec
    if not isinstance(linear, Linear) or isinstance(descriptor, ACEDensities):
        raise ValueError(
            "only a linear ACE potential has a .yace form; save a checkpoint or export it"
        )
    bonds = [[dataclasses.replace(bond, prehc=0.0) for bond in row] for row in spec.bonds]
    if spec.inner_cutoff_type == "zbl":
        # The type `zbl` would also fade the energy out at short range, which a linear model does
        # not. The type `density` gives the same radial functions: zero below 1 Angstrom where
        # dcut_in is 0, and untouched otherwise.
        for bond in (bond for row in bonds for bond in row):
            bond.rcut_in, bond.dcut_in = 1.0 if bond.dcut_in == 0 else 0.0, 0.0
    functions = [
        [
            dataclasses.replace(f, coefficients=f.coefficients[:, :1] * w)
            for f, w in zip(of_element, weights, strict=False)
        ]
        for of_element, weights in zip(spec.functions, linear.weight.tolist(), strict=True)
    ]
    inner = "density" if spec.inner_cutoff_type == "zbl" else spec.inner_cutoff_type
    embeddings = [Embedding()] * len(spec.elements)
    return AceSpec(
        spec.elements, linear.bias.tolist(), spec.spline_step, inner, embeddings, bonds, functions
    )
