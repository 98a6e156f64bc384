"""The base class of every model of atomic energies, with its short-range terms."""

import contextlib
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from .._common import arguments
from .._common.autograd_state import is_autocasting, is_tracing, is_transforming
from .._common.internal import internal
from .._common.structures import Structures, cast, on_device
from .._descriptors.edges import Edges, find_edges
from .._descriptors.module import device_of, own_dtype, uncompiled
from .._descriptors.neighbors import (
    Graph,
    edges_within,
    forces_on_atoms,
    nearer_edges,
    outside_inference_mode,
)
from .._native import ops
from .._native.kernel_arguments import PairList, PotentialArguments
from .base import EnergyModule, Outputs
from .core import CoreRepulsion, Handover
from .independence import BatchDependenceError, require_independent_atoms, trial_clusters
from .pair import PairTerm
from .zbl import ZBL


class EnergyModel(EnergyModule):
    """The base class for a potential of your own. Subclass it, and write `atomic_energies`.

    The model is then called like a `Potential`, and gives energy, forces and stress, under `no_grad`
    too. It can be trained by `fit_network`, run in ASE and TorchSim, and exported to LAMMPS. If all
    of your own parameters and buffers have one dtype, it computes in that.

    Args:
        elements: chemical symbols.
        cutoff: the length of the longest edge that `atomic_energies` sees, in Angstrom.
        zbl: a `models.ZBL` to add to the energy, or its (inner, outer) in Angstrom.
        core: a `models.CoreRepulsion`, which replaces an atom's energy at short range. Like `zbl`,
            it can also be set as an attribute later.

    Attributes:
        provenance: how the model was fitted, as plain data: the function, its choices, the seed,
            the data's size and torchsnap's version. It is None unless a fit has set it.

    Example:
        >>> class Repulsion(ts.EnergyModel):
        ...     def atomic_energies(self, edges):
        ...         return edges.sum((self.cutoff - edges.vectors.norm(dim=1)) ** 2)
        >>> dimer = Atoms("W2", [(0, 0, 0), (0, 0, 2)])
        >>> Repulsion(["W"], cutoff=3.0)(*ts.from_ase(dimer))["energy"].item()
        2.0
    """

    __jit_ignored_attributes__ = ["provenance"]  # noqa: RUF012
    __jit_unused_properties__ = ["zbl"]  # noqa: RUF012
    _open_methods: ClassVar[tuple[str, ...]] = ("atomic_energies",)
    _instead = "Put the energy into atomic_energies, or write a torch module that calls the model"
    _is_checked = False  # by `require_independent_atoms`

    def __init__(
        self,
        elements: str | Iterable[str | int],
        cutoff: float,
        *,
        zbl: ZBL | tuple[float, float] | None = None,
        core: CoreRepulsion | None = None,
    ) -> None:
        super().__init__(elements, arguments.real("cutoff", cutoff, positive=True))
        self._additive_terms = nn.ModuleList()
        self.zbl = zbl
        self.core = core
        self.provenance: dict[str, Any] | None = None

    def atomic_energies(self, edges: Edges) -> Tensor:
        """The energy [centres] of each atom in eV, before ZBL and the core are applied.

        An atom's energy may depend on its own edges, and through `edges.of_neighbors` on the values
        of its neighbours. It should go smoothly to its value without an edge as that nears the cutoff.

        Args:
            edges: those within the model's cutoff.
        """
        raise NotImplementedError("a subclass of EnergyModel must override atomic_energies")

    @property
    def zbl(self) -> ZBL | None:
        """The ZBL term that is added to the model's energy, if there is one."""
        return next((term for term in self._additive_terms if isinstance(term, ZBL)), None)

    @zbl.setter
    def zbl(self, zbl: ZBL | tuple[float, float] | None) -> None:
        terms = [term for term in self._additive_terms if not isinstance(term, ZBL)]
        self._additive_terms = nn.ModuleList(terms if zbl is None else [*terms, self._as_zbl(zbl)])

    @internal
    def pair_term(self) -> PairTerm | None:
        """The two-body term of longer range that an automatic fit may have added."""
        return next((term for term in self._additive_terms if isinstance(term, PairTerm)), None)

    @internal
    def set_pair_term(self, pair: PairTerm | None) -> None:
        terms = [term for term in self._additive_terms if not isinstance(term, PairTerm)]
        added = [] if pair is None else [pair.to(device_of(self))]
        self._additive_terms = nn.ModuleList([*added, *terms])

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "zbl":
            object.__setattr__(self, name, value)  # torch would pass the property by
            return
        if name == "cutoff":
            if value != self.cutoff:
                raise AttributeError("cutoff is read-only; make a new model with that value")
            return
        if name == "core" and value is not None:
            arguments.require_type(name, value, CoreRepulsion, "a models.CoreRepulsion")
            self._require_own_elements(name, value)
            value.to(device_of(self))
        super().__setattr__(name, value)

    def __prepare_scriptable__(self) -> Self:
        # TorchScript cannot look at the parameters, but a buffer follows their casts.
        like = torch.empty(0, dtype=own_dtype(self) or torch.int64, device=device_of(self))
        self.register_buffer("_own_dtype", like, persistent=False)
        return self

    def _require_own_elements(self, name: str, part: nn.Module) -> None:
        if (elements := uncompiled(part).elements) != self.elements:
            raise ValueError(f"{name} must have the elements {self.elements}, got {elements}")

    def _as_zbl(self, zbl: ZBL | tuple[float, float]) -> ZBL:
        if not isinstance(zbl, ZBL):
            arguments.require_type("zbl", zbl, Iterable, "a models.ZBL or (inner, outer)")
            zbl = ZBL(self.elements, *zbl).to(device_of(self))
        self._require_own_elements("zbl", zbl)
        return zbl

    @internal
    def forget_fit(self) -> None:
        """Drops what holds for one set of parameters only."""
        self.provenance = None

    @internal
    def has_grade(self) -> bool:
        """Whether an extrapolation grade can be asked for."""
        return False

    @internal
    def edge_cutoff(self) -> float:
        """That of the edges that `atomic_energies` sees."""
        return self._cutoff

    @internal
    def search_radius(self) -> float:
        return max(self.native_ranges())

    @internal
    def native_ranges(self) -> list[float]:
        """How far the model and its core reach, and how far the added terms do."""
        of_model, of_added = self.edge_cutoff(), 0.0
        if self.core is not None:
            of_model = max(of_model, self.core.search_radius())
        for term in self._additive_terms:
            of_added = max(of_added, term.search_radius())  # type: ignore[operator]
        return [of_model, of_added]

    @internal
    def native_terms(self, inputs: list[Tensor], validate: bool) -> PotentialArguments | None:
        """What the potential ops need, if they have this model and nothing asks for a gradient."""
        return None

    @internal
    def edge_energies(self, vectors: Tensor, graph: Graph) -> tuple[Tensor, Tensor]:
        terms = self.native_terms([vectors], graph.validate)
        if terms is None:
            return self._in_torch(vectors, graph, True)
        offsets, order, neighbors, centre_types, atom_types, _ = graph
        return ops.potential_edges(
            vectors, offsets, order, neighbors, centre_types, atom_types, terms
        )

    @internal
    def outputs_of(self, structures: Structures, single: bool, list_within: Any = None) -> Outputs:
        """One op has the search and the sums too. In MD, `list_within(cutoff)` spares the search."""
        terms = self.native_terms([structures.positions, structures.cell], self.validate)
        if terms is None:
            return self._through_edges(structures, single)
        known = on_device(self._atomic_numbers, structures.positions.device)
        ranges = self.native_ranges()
        listed: PairList | None = None
        if not torch.jit.is_scripting():
            listed = list_within and list_within(max(ranges))
        return Outputs(*ops.potential(structures, listed, single, known, ranges, terms))

    @internal
    def from_list(
        self, positions: Tensor, numbers: Tensor, offsets: Tensor, neighbors: Tensor, single: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """An MD engine's step; docs/reference/exported-models.md describes it."""
        terms = self.native_terms([positions], False)
        if terms is not None:
            known = on_device(self._atomic_numbers, positions.device)
            return torch.ops.torchsnap.potential_listed(
                positions, numbers, offsets, neighbors, single, known, self.native_ranges(), *terms
            )
        vectors, graph = edges_within(
            positions, self.types_of(numbers), offsets, neighbors, self.search_radius()
        )
        energies, gradient = self.edge_energies(vectors.float() if single else vectors, graph)
        return energies, forces_on_atoms(gradient, graph), vectors.t() @ gradient.double()

    @internal
    def differentiable_energies(self, vectors: Tensor, graph: Graph) -> Tensor:
        """The energies of `edge_energies`, for an engine that differentiates them itself."""
        return self._in_torch(vectors, graph, False)[0]

    @internal
    def bare_energies(self, vectors: Tensor, graph: Graph) -> Tensor:
        """Those of the model alone, without the core and the added terms."""
        return self._energies_on(vectors, graph, True)

    @internal
    def bare_gradient(
        self, vectors: Tensor, graph: Graph, shares: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """`bare_energies`, and the gradient of their sum, in which each has its share if given."""
        return self._by_autograd(vectors, graph, shares)

    @internal
    def lone_energies(self, like: Tensor) -> Tensor:
        """The model's energy of an isolated atom of each element, with the dtype and device of `like`."""
        return self._energies_on(like.new_zeros([0, 3]), self._lone_atoms(like), False)

    @internal
    def energies_of(self, edges: Edges) -> Tensor:
        """`atomic_energies`, with its shape checked."""
        energies, count = self.atomic_energies(edges), edges.numbers.size(0)
        if not isinstance(energies, Tensor):
            raise TypeError("atomic_energies must return one tensor, with an energy for each atom")
        if energies.dim() == 0 or energies.size(0) != count or energies.numel() != count:
            raise ValueError(
                f"atomic_energies must return one energy for each of {count} atoms, "
                f"got shape {list(energies.shape)}"
            )
        return energies.reshape([count])

    @internal
    def has_users_code(self) -> bool:
        """Whether the energies come from code that is not torchsnap's."""
        return True

    @internal
    def require_independent_atoms(self, like: Tensor) -> None:
        """Raises if, on a few atoms, the energies depend on other structures of the batch."""
        cutoff = self.edge_cutoff()

        def energies_of(structures: Structures) -> Tensor:
            positions = self._in_own_dtype(structures.positions)
            return self.energies_of(find_edges(cutoff, positions, *structures[1:]))

        require_independent_atoms(self, energies_of, trial_clusters(self.elements, cutoff), like)

    def _in_torch(
        self, vectors: Tensor, graph: Graph, with_gradient: bool
    ) -> tuple[Tensor, Tensor]:
        """The model, its blend with the core, and the added terms."""
        if not torch.jit.is_scripting():
            if is_autocasting(vectors):
                with torch.autocast(vectors.device.type, enabled=False):
                    return self._in_torch(vectors, graph, with_gradient)
            if not self._is_checked and self.has_users_code() and _has_values(vectors):
                with self._checked_first(vectors):
                    return self._in_torch(vectors, graph, with_gradient)
        handover: Handover | None = None
        if self.core is not None:  # noqa: SIM102 (TorchScript compiles only the branch in force)
            if self._is_known_to_reach_core() or self.core.acts(vectors, graph):
                handover = self.core.handover(vectors, graph)
        shares = None if handover is None else handover.shares
        energies, gradient = self._of_model(vectors, graph, shares, with_gradient)
        if self.core is not None:  # noqa: SIM102 (as above)
            if handover is not None:
                lone = self._lone_beside(energies)
                energies, of_core = self.core.blend(vectors, graph, handover, energies, lone)
                gradient = gradient + of_core
        for term in self._additive_terms:
            added, added_gradient = term.edge_energies(vectors, graph)  # type: ignore[operator]
            energies, gradient = energies + added, gradient + added_gradient
        return energies, gradient

    def _is_known_to_reach_core(self) -> bool:
        return False

    def _lone_beside(self, energies: Tensor) -> Tensor:
        """`lone_energies`, for a blend with these."""
        return self.lone_energies(energies)

    def _has_far_edges(self, graph: Graph) -> bool:
        """Whether the model must be kept from some edges. A caller's own list has an order."""
        return graph.order is not None or self.search_radius() > self.edge_cutoff()

    def _of_model(
        self, vectors: Tensor, graph: Graph, shares: Tensor | None, with_gradient: bool
    ) -> tuple[Tensor, Tensor]:
        near: Tensor | None = None
        seen = vectors
        if self._has_far_edges(graph):
            indices, graph = nearer_edges(vectors, graph, self.edge_cutoff())
            near, seen = indices, vectors.index_select(0, indices)
        if not with_gradient:
            return self.bare_energies(seen, graph), torch.zeros_like(vectors)
        energies, gradient = self.bare_gradient(seen, graph, shares)
        if near is not None:
            gradient = torch.zeros_like(vectors).index_add(0, near, gradient)
        return energies, gradient

    @contextlib.contextmanager
    def _checked_first(self, vectors: Tensor) -> Iterator[None]:
        """The check comes first, so that a model which keeps its last values keeps the real ones."""
        obstacle: Exception | None = None
        try:
            self.require_independent_atoms(vectors)
        except BatchDependenceError:
            raise
        except Exception as error:  # the real call raises it again, unless it is about those atoms
            obstacle = error
        self._is_checked = True
        try:
            yield
        except BaseException:
            self._is_checked = obstacle is None
            raise
        if obstacle is not None:
            warnings.warn(
                "whether the model's results depend on the rest of a batch was not checked, since "
                f"it fails on a small cluster of atoms: {obstacle}",
                stacklevel=2,
            )

    def _by_autograd(
        self, vectors: Tensor, graph: Graph, shares: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """`bare_gradient`, whatever mode autograd is in."""
        is_training = torch.is_grad_enabled()
        if torch.jit.is_scripting():
            was_inference = torch.ops.torchsnap.set_inference_mode(False)
            torch.set_grad_enabled(True)
            results = self._differentiate(vectors, graph, shares, is_training)
            torch.ops.torchsnap.set_inference_mode(was_inference)
            torch.set_grad_enabled(is_training)
            return results
        else:
            return self._differentiate_eagerly(vectors, graph, shares, is_training)

    def _differentiate_eagerly(
        self, vectors: Tensor, graph: Graph, shares: Tensor | None, is_training: bool
    ) -> tuple[Tensor, Tensor]:
        if is_transforming():
            energies, pull_back, *_ = torch.func.vjp(
                lambda inputs: self.bare_energies(inputs, graph), vectors
            )
            return energies, pull_back(torch.ones_like(energies) if shares is None else shares)[0]
        with torch.inference_mode(False), torch.enable_grad():
            return self._differentiate(vectors, graph, shares, is_training)

    def _differentiate(
        self, vectors: Tensor, graph: Graph, shares: Tensor | None, is_training: bool
    ) -> tuple[Tensor, Tensor]:
        vectors, graph = outside_inference_mode(vectors, graph)
        if not (is_training and vectors.requires_grad):
            vectors = vectors.detach().requires_grad_(True)
        energies = self.bare_energies(vectors, graph)
        gradient: Tensor | None = None
        if energies.requires_grad:
            # A copy, since the shares may have been made in inference mode.
            seeds: list[Tensor | None] = [
                torch.ones_like(energies) if shares is None else shares.clone()
            ]
            gradient = torch.autograd.grad(
                [energies],
                [vectors],
                seeds,
                create_graph=is_training,
                allow_unused=True,
            )[0]
        if gradient is None:
            raise ValueError(
                "atomic_energies does not depend on the edges through autograd, so there would be "
                "no forces; look for a detach or a no_grad in it"
            )
        return energies if is_training else energies.detach(), gradient

    def _in_own_dtype(self, vectors: Tensor) -> Tensor:
        if torch.jit.is_scripting():
            like: Tensor = self._own_dtype  # type: ignore[assignment]
            return vectors.to(like.dtype) if like.is_floating_point() else vectors
        else:
            return cast(vectors, own_dtype(self) or vectors.dtype)

    def _energies_on(self, vectors: Tensor, graph: Graph, has_ghosts: bool) -> Tensor:
        known = on_device(self._atomic_numbers, vectors.device)
        numbers = known[graph.atom_types]
        by_number = Graph(
            graph.offsets, None, graph.neighbors, known[graph.centre_types], numbers, graph.validate
        )
        edges = Edges(self._in_own_dtype(vectors), by_number, self.edge_cutoff(), has_ghosts)
        return self.energies_of(edges).to(vectors.dtype)

    def _lone_atoms(self, like: Tensor) -> Graph:
        """One isolated atom of each element."""
        types = torch.arange(len(self.elements), device=like.device)
        return Graph(types.new_zeros([types.size(0) + 1]), None, types[:0], types, types, False)


def _has_values(vectors: Tensor) -> bool:
    """Whether a model can be run on other atoms just now."""
    is_real = type(vectors) is Tensor and not vectors.is_meta
    return not is_tracing() and is_real and not is_transforming()
