"""Arguments for every op, which between them reach every kernel."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from ase.build import bulk
from torch import Tensor

from ..._common.structures import Structures, from_ase
from ..._descriptors.ace.descriptor import ACEDescriptor
from ..._descriptors.atom_descriptor import AtomDescriptor
from ..._descriptors.base import neighborhood_of
from ..._descriptors.neighbors import Neighborhood, edge_centres, on_edges
from ..._descriptors.snap.descriptor import SNAPDescriptor
from ..._potentials.core import CoreRepulsion
from ..._potentials.models.base import Model
from ..._potentials.models.finnis_sinclair import FinnisSinclair
from ..._potentials.models.network import MLP
from ..._potentials.models.polynomial import Linear, Quadratic
from ..._potentials.potential import Potential
from ..._potentials.zbl import ZBL

SMALL = 81  # atoms: several groups and a part of one, in two structures
_CRYSTAL = (4, 4, 5)  # its primitive cells

Calls = dict[str, tuple[Any, ...]]


def _sample_structures(atoms: int) -> Structures:
    """Of W and Be: one cell of two atoms, or else copies of a crystal and a cell of one atom.

    With few distinct distances, rounding moves none across a cutoff or a node of a spline.
    """
    crystal = bulk("W", a=3.2, cubic=True) if atoms == 2 else bulk("W", a=3.2) * _CRYSTAL
    crystal.rattle(0.1, seed=0)
    crystal.numbers[::3] = 4
    if atoms == 2:
        return from_ase(crystal)
    single = bulk("W", a=3.1)
    single.cell[0, 0] += 0.2
    return from_ase([crystal * round((atoms / len(crystal)) ** (1 / 3)), single])


def _sample_edges(
    descriptor: AtomDescriptor, dtype: torch.dtype, atoms: int
) -> tuple[Structures, Neighborhood]:
    """The same in either precision, but for rounding."""
    structures = _sample_structures(atoms)
    edges = neighborhood_of(descriptor, structures)
    return (
        structures._replace(
            positions=structures.positions.to(dtype), cell=structures.cell.to(dtype)
        ),
        edges._replace(vectors=edges.vectors.to(dtype)),
    )


def _random_numbers(dtype: torch.dtype) -> Callable[..., Tensor]:
    """A function of a shape, which gives the same numbers in either precision."""
    generator = torch.Generator().manual_seed(0)
    return lambda *shape: torch.randn(shape, dtype=torch.float32, generator=generator).to(dtype)


def sample_calls(descriptor: AtomDescriptor, dtype: torch.dtype, atoms: int = SMALL) -> Calls:
    """Arguments for the ops of a descriptor, on the CPU.

    A key is the op's name, with more words if the op has several forms.
    """
    structures, (vectors, graph, shifts) = _sample_edges(descriptor, dtype, atoms)
    positions, numbers, cell, pbc, batch = structures
    random = _random_numbers(dtype)
    tangents = random(*vectors.shape)
    beta = random(len(numbers), descriptor.kernel_width)
    jacobian = random(len(vectors), 3, 11)
    edge_index = torch.stack([edge_centres(graph), graph.neighbors])
    shuffled = edge_index[:, random(len(vectors)).argsort(stable=True)]
    connections = batch, graph.offsets, graph.neighbors, shifts, True
    graph = graph._replace(validate=True)
    kernel = descriptor.kernel_arguments(graph)
    weights, weight_tangents = random(2, len(vectors), descriptor.num_channels).unbind()
    directions = {"": (None, None), " along": (tangents, weight_tangents)}

    def weighted_calls(mixing: Tensor | None, beta: Tensor, kernel: Any) -> Calls:
        calls: Calls = {}
        for suffix, along in directions.items():
            calls[f"weighted_descriptor{suffix}"] = (vectors, weights, mixing, *along, *kernel)
            backward = (vectors, weights, mixing, beta, *along, *kernel)
            calls[f"weighted_backward{suffix}"] = backward
            if mixing is not None:
                calls[f"weighted_mixing_gradient{suffix}"] = backward
        return calls

    if isinstance(descriptor, ACEDescriptor) and not descriptor.is_bare_kernel():
        mixing = descriptor.radial(vectors).detach()
        of_density = descriptor.stage_arguments(graph)[0]
        mixing = mixing + 0.1 * random(*mixing.shape)
        adjoint = random(len(numbers), of_density.features)
        calls: Calls = {"mixed_jacobian": (vectors, mixing, *kernel)}
        for along, suffix in ((None, ""), (tangents, " along")):
            calls[f"mixed_density{suffix}"] = (vectors, mixing, None, along, *of_density)
            calls[f"mixed_density backward{suffix}"] = (
                vectors,
                mixing,
                adjoint,
                along,
                *of_density,
            )
            calls[f"mixing_gradient{suffix}"] = (vectors, mixing, adjoint, along, *of_density)
        network = _sample_models(descriptor)[1].readout()
        assert network is not None
        parameters = [parameter.detach() for parameter in network.parameters]
        seeds = beta[:, 0].clone()
        calls["network_gradient"] = (
            vectors,
            mixing,
            seeds,
            tangents,
            network.form,
            parameters,
            *kernel,
        )
        return calls | weighted_calls(mixing, adjoint, of_density)
    return weighted_calls(None, beta, kernel) | {
        "ghost_values": (beta, len(beta)),
        "ghost_values_backward": (beta, len(beta)),
        "element_types": (numbers, torch.tensor([74, 4]), True),
        "neighbors": (positions, cell, pbc, batch, None, None, descriptor.cutoff),
        "group_edges": (shuffled, len(numbers), len(numbers), True),
        # So many groups take a prefix sum over several blocks.
        "group_edges sparse": (250 * shuffled, 250 * len(numbers), 250 * len(numbers), True),
        "neighbor_cutoffs": (
            vectors.double().norm(dim=1),
            graph.offsets,
            None,
            9,
            descriptor.cutoff,
            0.0,
            True,
        ),
        "edge_vectors": (positions, positions.clone(), cell, *connections),
        "edge_vectors_backward": (tangents, len(numbers), len(cell), *connections),
        "jacobian_sums": (jacobian, vectors, graph.offsets, graph.neighbors, len(numbers), True),
        "descriptor": (vectors, *kernel),
        "descriptor_tangent": (vectors, tangents, *kernel),
        "descriptor_backward": (vectors, beta, *kernel),
        "descriptor_linear": (vectors, beta, *kernel),
        "descriptor_hessian": (vectors, beta, tangents, *kernel),
        "descriptor_jacobian": (vectors, *kernel),
        "descriptor_rows": (vectors, batch, len(cell), len(descriptor.elements), *kernel),
    }


def stage_calls(descriptor: AtomDescriptor, dtype: torch.dtype, atoms: int = SMALL) -> Calls:
    """The same for the descriptor ops on the definitions of SNAP's and ACE's stages."""
    _, (vectors, graph, _) = _sample_edges(descriptor, dtype, atoms)
    random = _random_numbers(dtype)
    of_density, *later = descriptor.stage_arguments(graph)
    count = len(graph.centre_types)
    stages = [(random(count, of_density.features), kernel) for kernel in later]
    stages += [(vectors, of_density)] if isinstance(descriptor, SNAPDescriptor) else []
    calls: Calls = {}
    for index, (inputs, kernel) in enumerate(stages):
        beta, tangents = random(count, kernel.features), random(*inputs.shape)
        calls[f"descriptor {index}"] = (inputs, *kernel)
        calls[f"descriptor_tangent {index}"] = (inputs, tangents, *kernel)
        calls[f"descriptor_backward {index}"] = (inputs, beta, *kernel)
        calls[f"descriptor_hessian {index}"] = (inputs, beta, tangents, *kernel)
    return calls


def _sample_models(descriptor: AtomDescriptor) -> list[Model]:
    activations = ["tanh", "silu", "softplus", "sigmoid", "linear"]
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        torch.manual_seed(0)
        models: list[Model] = [
            Linear(descriptor),
            MLP(descriptor, hidden=[9, 5, 3, 2], activation=activations),
        ]
        if descriptor.num_features < 60:
            models += [Quadratic(descriptor), FinnisSinclair(descriptor)]
        for model in models:
            for parameter in model.parameters():
                parameter.normal_(std=0.3 if parameter.size(-1) < 10 else 1e-3)
    return models


@torch.no_grad()
def potential_calls(descriptor: AtomDescriptor, dtype: torch.dtype, atoms: int = SMALL) -> Calls:
    """The same for the potential ops, with each kind of model, and for ZBL's derivatives."""
    structures, (vectors, graph, _) = _sample_edges(descriptor, dtype, atoms)
    zbl = ZBL(descriptor.elements, 2.0, [[5.0, 3.0], [3.0, 4.0]])
    known, ranges = torch.tensor([74, 4]), [descriptor.cutoff, zbl.cutoff]
    kernel = on_edges(zbl.definition(vectors.device), 1, graph)
    beta = torch.ones(len(graph.centre_types), 1, dtype=dtype)
    calls: Calls = {"descriptor_hessian zbl": (vectors, beta, vectors.flip(1), *kernel)}
    calls["descriptor zbl"] = (vectors, *kernel)
    core = CoreRepulsion(descriptor, [[2.7, 2.6], [2.6, 2.2]])
    for index, model in enumerate(_sample_models(descriptor)):
        potential = Potential(descriptor, model.requires_grad_(False), zbl, None if index else core)
        terms = potential.native_terms([vectors], True)
        assert terms is not None
        calls[f"potential {index}"] = (*structures, None, None, None, known, ranges, *terms)
    assert terms is not None
    calls["potential_single"] = calls["potential 0"]
    calls["potential_edges"] = (vectors, *graph[:-1], *terms)
    # The first half of the atoms are centres, and meet the next few as if they were ghosts.
    centres = len(structures.numbers) // 2
    each = min(centres, 9)
    offsets = torch.arange(centres + 1) * each
    neighbors = (torch.arange(centres).unsqueeze(1) + torch.arange(1, each + 1)).flatten()
    listed = structures.positions.double(), structures.numbers, offsets, neighbors
    calls["potential_listed"] = (*listed, dtype == torch.float32, known, ranges, *terms)
    return calls


def sample_descriptors(atoms: int) -> list[AtomDescriptor]:
    """Between them they take every path of the kernels. Those for many atoms have small Jacobians."""
    if atoms > SMALL:
        return [
            SNAPDescriptor(["W", "Be"], 3.6, 2, weights=[1.0, 0.96]),
            ACEDescriptor(["W", "Be"], 3.6, [2, 1], [0, 1], spline_step=0.05),
            ACEDescriptor(["W", "Be"], 3.6, [2, 2], [0, 1], spline_step=0.05, embed=True),
        ]
    return [
        SNAPDescriptor(["W", "Be"], 4.8, 8, radii=[0.5, 0.42], weights=[1.0, 0.96]),
        SNAPDescriptor(
            ["W", "Be"], 4.8, 3, chem=True, switchinnerflag=True, sinner=2.6, dinner=0.3
        ),
        SNAPDescriptor(["W", "Be"], 3.5, 1),
        # With coarse splines, rounding seldom moves a distance across a node, where the second derivative jumps.
        ACEDescriptor(
            ["W", "Be"], 4.8, [4, 2, 2, 1], [0, 3, 2, 1], parity="both", spline_step=0.05
        ),
        ACEDescriptor(
            ["W", "Be"], [[4.8, 4.4], [4.2, 4.0]], [5, 4], [0, 3], spline_step=0.05, embed=True
        ),
        # With one cutoff for all pairs, the radial functions are mixed after the sum over edges.
        ACEDescriptor(["W", "Be"], 4.8, [7, 5], [0, 1], spline_step=0.05, embed=True),
    ]
