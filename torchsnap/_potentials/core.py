"""PACE's core repulsion, which takes the place of a model's energy where atoms come too close."""

import dataclasses
import warnings
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from .._common.autograd_state import is_tracing
from .._common.internal import internal
from .._common.structures import on_device
from .._descriptors.ace.descriptor import ACEDensities, ACEDescriptor
from .._descriptors.ace.generated import PerBond, per_bond
from .._descriptors.base import Descriptor, require_descriptor
from .._descriptors.module import ElementModule, Float64Module
from .._descriptors.neighbors import Graph, edge_centres, safe_lengths
from .._formats.pace.spec import AceSpec, Bond, Embedding
from .._native.kernel_arguments import NativeCore

_NO_MIXING = np.zeros((1, 1, 1))


class Handover(NamedTuple):
    """How each centre's energy goes over from the model to the core.

    Attributes:
        shares: [N], the model's.
        slopes: those of the shares: [E, 3] by the edges, or [N] by the core's energy.
        core: [N], the core's energy.
    """

    shares: Tensor
    slopes: Tensor
    core: Tensor


def falling_step(x: Tensor, end: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
    """1 up to end - width and 0 from `end` on, and its slope."""
    safe_width = torch.where(width > 0, width, 1.0)
    u = torch.where(width > 0, ((x - end + width) / safe_width).clamp(0, 1), (x > end).to(x.dtype))
    return 1 - u**3 * (10 - 15 * u + 6 * u * u), -30 * (u * (1 - u)) ** 2 / safe_width


def core_spec(spec: AceSpec) -> AceSpec:
    """The part of a PACE potential that is its core repulsion."""
    return dataclasses.replace(
        spec,
        embeddings=[
            Embedding(rho_core_cutoff=e.rho_core_cutoff, drho_core_cutoff=e.drho_core_cutoff)
            for e in spec.embeddings
        ],
        bonds=[
            [dataclasses.replace(b, radcoefficients=_NO_MIXING) for b in row] for row in spec.bonds
        ],
        functions=[[] for _ in spec.elements],
    )


class ClosestNeighbor(Float64Module):
    """The share of ACE in each atom's energy, which its closest neighbour decides."""

    _bonds: Tensor

    def __init__(self, spec: AceSpec) -> None:
        super().__init__()
        bonds = [[[bond.rcut, bond.rcut_in, bond.dcut_in] for bond in row] for row in spec.bonds]
        self._set_table("_bonds", torch.tensor(bonds, dtype=torch.float64, device="cpu"))

    @internal
    def table(self) -> Tensor:
        """[T, T, 3]: each pair's cutoff, and the distance and width at which its core starts."""
        return self._bonds

    def _pairs_of(self, vectors: Tensor, graph: Graph, centres: Tensor) -> Tensor:
        neighbor_types = graph.atom_types[graph.neighbors]
        return self._bonds.to(vectors)[graph.centre_types[centres], neighbor_types]

    @internal
    def acts(self, vectors: Tensor, graph: Graph) -> bool:
        """False only if no edge is within its pair's range, as in nearly all training data."""
        if is_tracing() or not vectors.is_cpu:  # a GPU would have to be waited for
            return True
        lengths = torch.linalg.vector_norm(vectors.detach(), dim=1)
        if not bool((lengths < self._bonds[:, :, 1].max()).any()):
            return False
        # A bond to hydrogen is shorter than the range of two heavier atoms.
        return bool((lengths < self._pairs_of(vectors, graph, edge_centres(graph))[:, 1]).any())

    def forward(self, vectors: Tensor, graph: Graph, centres: Tensor) -> tuple[Tensor, Tensor]:
        """The shares [N], and the derivative [E, 3] of each edge's centre's share."""
        cutoff, inner, width = self._pairs_of(vectors, graph, centres).unbind(1)
        lengths = safe_lengths(vectors)
        margins = torch.where(lengths < cutoff, lengths.detach() - inner + width, 1e30)
        count = graph.centre_types.size(0)
        least = margins.new_full([count], 1e29).scatter_reduce(0, centres, margins, "amin")
        edges = torch.arange(centres.size(0), device=centres.device)
        tied = torch.where(margins == least[centres], edges, centres.size(0))
        first = centres.new_full([count], centres.size(0)).scatter_reduce(0, centres, tied, "amin")
        deciding = edges == first[centres]
        steps, slopes = falling_step(inner - lengths, width, width)
        shares = lengths.new_ones([count]).index_add(
            0, centres, torch.where(deciding, steps - 1, 0.0)
        )
        return shares, vectors * torch.where(deciding, -slopes / lengths, 0.0).unsqueeze(1)


class CoreRepulsion(ElementModule, Float64Module):
    """Keeps atoms from falling into each other, by replacing the model with ZBL at short distances.

    Give it to a potential as its `core`.

    An atom's energy is E0 + s (E - E0) + (1 - s) E_ZBL, where E0 is the model's for a lone atom. The
    share s falls from 1 to 0 as the closest neighbour comes from `inner` to `inner - width`. This
    is PACE's `inner_cutoff_type: zbl`. Unlike an added ZBL term, no polynomial can outgrow it.

    Args:
        descriptor: that of the potential.
        inner: the distance below which the model starts to fade, in Angstrom: one number, or a
            table by [centre][neighbour].
        width: the stretch over which it does, in Angstrom, given in the same way. The energy is
            continuous only if each centre element has one width for all its neighbours.
    """

    __jit_ignored_attributes__ = ["spec"]  # noqa: RUF012
    __constants__ = ("_by_distance",)
    _read_only: ClassVar[tuple[str, ...]] = ("spec",)
    _arguments_only = ("inner", "width")
    _density_steps: Tensor

    def __init__(self, descriptor: Descriptor, inner: PerBond, width: PerBond = 0.3) -> None:
        require_descriptor(descriptor)
        count = len(descriptor.elements)
        like = descriptor.spec if isinstance(descriptor, ACEDescriptor) else None
        inners = per_bond("inner", inner, count)
        widths = per_bond("width", width, count)

        def bond(i: int, j: int) -> Bond:
            cutoff = like.bonds[i][j].rcut if like else descriptor.cutoff
            if not 0 < widths[i][j] <= inners[i][j] < cutoff:
                raise ValueError(
                    f"0 < width <= inner < the cutoff {cutoff:g} must hold, got {widths[i][j]} and {inners[i][j]}"
                )
            fading = (like.bonds[i][j].dcut if like else 0) or 0.01
            return Bond("SBessel", 1.0, cutoff, fading, _NO_MIXING, inners[i][j], widths[i][j], 1.0)

        bonds = [[bond(i, j) for j in range(count)] for i in range(count)]
        if any(len(set(row)) > 1 for row in widths):
            warnings.warn(
                "width differs among the neighbours of one centre element. As in PACE, the energy "
                "then jumps where two of them take turns as the closest; give each row one width",
                stacklevel=2,
            )
        step = like.spline_step if like else 0.001
        elements = list(descriptor.elements)
        self._set_spec(
            AceSpec(elements, [0.0] * count, step, "zbl", [Embedding()] * count, bonds, [])
        )

    @classmethod
    @internal
    def from_spec(cls, spec: AceSpec) -> Self:
        """The core of a file, of any of PACE's three types."""
        core = cls.__new__(cls)
        core._set_spec(spec)  # noqa: SLF001 (of this class)
        return core

    def _set_spec(self, spec: AceSpec) -> None:
        super().__init__(spec.elements, spec.cutoff)
        steps = [(e.rho_core_cutoff, e.drho_core_cutoff) for e in spec.embeddings]
        self.spec = core_spec(spec)
        self._by_distance = spec.inner_cutoff_type == "zbl"
        self._pairs = ACEDensities.from_spec(self.spec)
        self._closest = ClosestNeighbor(spec)
        self._set_table("_density_steps", torch.from_numpy(np.array(steps, dtype=np.float64)))

    @internal
    def settings(self) -> dict[str, Any]:
        """Plain data that a checkpoint rebuilds this from."""
        return self.spec.to_data()

    @internal
    def native_term(self, like: Tensor) -> NativeCore:
        """This core for the potential ops, on the device of `like`."""
        table = self._closest.table() if self._by_distance else self._density_steps
        pairs = self._pairs.whole_kernel(like)
        assert pairs is not None
        return NativeCore(on_device(pairs.definition, like.device), on_device(table, like.device))

    @internal
    def acts(self, vectors: Tensor, graph: Graph) -> bool:
        """Whether any of these edges may change the model's energy."""
        return not self._by_distance or self._closest.acts(vectors, graph)

    @internal
    def handover(self, vectors: Tensor, graph: Graph) -> Handover:
        """What `blend` needs. The model's gradient needs the shares first."""
        core = self._pairs.edge_features(vectors, graph)[:, 1]
        if self._by_distance:
            shares, slopes = self._closest(vectors, graph, edge_centres(graph))
        else:
            end, width = self._density_steps.to(vectors)[graph.centre_types].unbind(1)
            shares, slopes = falling_step(core, end, width)
        return Handover(shares, slopes, core)

    @internal
    def blend(
        self, vectors: Tensor, graph: Graph, handover: Handover, energies: Tensor, lone: Tensor
    ) -> tuple[Tensor, Tensor]:
        """From the model's E of each centre and E0 of each element: the energies with the core.

        The second result is their gradient, but for that of the shares times E at fixed shares.
        """
        shares, slopes, core = handover
        lone = lone.index_select(0, graph.centre_types)
        bound = energies - lone
        if self._by_distance:
            of_core = by_core = 1 - shares
            gradient = (bound - core)[edge_centres(graph)].unsqueeze(1) * slopes
        else:
            of_core, by_core = torch.ones_like(core), 1 + bound * slopes
            gradient = torch.zeros_like(vectors)
        beta = torch.stack([torch.zeros_like(by_core), by_core], 1)
        kept: list[Tensor] = []  # a fixed basis keeps nothing
        gradient = gradient + self._pairs.edge_gradient(vectors, graph, kept, beta)
        return lone + shares * bound + of_core * core, gradient
