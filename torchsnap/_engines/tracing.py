"""Records the ops of a user's model, for the formats that cannot hold its Python."""

import builtins
import contextlib
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor, nn

from .._common.internal import internal
from .._common.structures import from_ase
from .._descriptors.edges import Edges
from .._descriptors.module import device_of, own_dtype
from .._descriptors.neighbors import Graph
from .._potentials.energy_model import EnergyModel
from .._potentials.independence import trial_clusters

# Edges, centres and atoms. No two sizes are equal, or tracing would tie them.
_EXAMPLE_SIZES = (17, 7, 11)
_OTHER_SIZES = ((4, 2, 5), (50_000_017, 1_000_003, 3_000_017))


@contextlib.contextmanager
def _symbolic_len() -> Iterator[None]:
    """Python's `len` must return an int, which would fix the number of atoms to the example's."""
    plain = builtins.len

    def symbolic(value: Any) -> Any:
        return value.shape[0] if isinstance(value, Tensor) and value.dim() else plain(value)

    builtins.len = symbolic
    try:
        yield
    finally:
        builtins.len = plain


def _require_any_size(traced: torch.fx.GraphModule) -> None:
    """A branch on the number of atoms leaves a condition behind, under which alone the trace holds."""
    vectors, offsets, neighbors, types = (
        node.meta["val"].shape[0] for node in traced.graph.find_nodes(op="placeholder")
    )
    sizes = (vectors, offsets, types)
    if all(isinstance(size, torch.SymInt) and size.node.expr.is_Symbol for size in sizes):
        environment = vectors.node.shape_env
        conditions = [guard.expr for guard in environment.guards]
        symbols = [size.node._expr for size in (*sizes, neighbors)]  # noqa: SLF001 (before any is replaced)
        cases = [
            dict(zip(symbols, (edges, centres + 1, atoms, edges), strict=True))
            for edges, centres, atoms in _OTHER_SIZES
        ]
        # Any other symbol is the size of one of the model's tables.
        fixed = environment.backed_var_to_val
        if all(
            bool(condition.subs({**fixed, **case})) for condition in conditions for case in cases
        ):
            return
    raise ValueError("it loops over atoms or edges, or takes a branch by their number")


def _trace(
    function: Callable[[Tensor, Graph], Any], dtype: torch.dtype, device: torch.device
) -> torch.fx.GraphModule:
    """A module of (vectors, offsets, neighbors, types of all atoms), for any number of each."""
    from torch.fx.experimental.proxy_tensor import make_fx

    def of_tensors(vectors: Tensor, offsets: Tensor, neighbors: Tensor, types: Tensor) -> Any:
        centre_types = types.narrow(0, 0, offsets.shape[0] - 1)
        with _symbolic_len():
            return function(vectors, Graph(offsets, None, neighbors, centre_types, types, False))

    edges, centres, atoms = _EXAMPLE_SIZES
    indices = (
        torch.zeros(n, dtype=torch.int64, device=device) for n in (centres + 1, edges, atoms)
    )
    trace = make_fx(of_tensors, tracing_mode="symbolic", _allow_non_fake_inputs=True)
    traced = trace(torch.zeros(edges, 3, dtype=dtype, device=device), *indices)
    _require_any_size(traced)
    traced.graph.eliminate_dead_code()
    traced.recompile()
    return traced


def _make_scriptable(traced: torch.fx.GraphModule) -> None:
    """TorchScript chooses an op's overload itself, and the file must run on any device."""
    graph = traced.graph
    inputs = graph.find_nodes(op="placeholder")
    with graph.inserting_after(inputs[-1]):
        device = graph.call_function(getattr, (inputs[0], "device"))
    for node in graph.nodes:
        node.type = None  # of the function that was traced
        if node.target is torch.ops.aten.sym_size.int:
            node.target = torch.ops.aten.size
        elif node.target is torch.ops.aten.lift_fresh_copy.default:
            node.target = torch.ops.aten.clone
        elif isinstance(node.target, torch._ops.OpOverload):  # noqa: SLF001 (it has no public name)
            node.target = node.target.overloadpacket
        if "device" in node.kwargs:
            node.update_kwarg("device", device)
    traced.recompile()


class TracedEnergies(EnergyModel):
    """A model whose `atomic_energies` is recorded. Autograd still gives its gradient."""

    _lone: Tensor
    if TYPE_CHECKING:  # TorchScript would take this for the attribute's exact type
        traced: nn.Module

    def __init__(self, model: EnergyModel) -> None:
        super().__init__(model.elements, model.edge_cutoff(), zbl=model.zbl, core=model.core)
        like = torch.empty(0, dtype=own_dtype(model) or torch.float64)
        self.traced = _trace(
            lambda vectors, graph: model.energies_of(Edges(vectors, graph, self._cutoff, True)),
            like.dtype,
            like.device,
        )
        _make_scriptable(self.traced)
        self.register_buffer("_lone", like if model.core is None else model.lone_energies(like))
        self.tables_to_buffers()

    def __prepare_scriptable__(self) -> Self:
        return self

    def atomic_energies(self, edges: Edges) -> Tensor:
        graph = edges.graph()
        return self.traced(edges.vectors, graph.offsets, graph.neighbors, graph.atom_types)

    def _in_own_dtype(self, vectors: Tensor) -> Tensor:
        return vectors.to(self._lone.dtype)

    @internal
    def lone_energies(self, like: Tensor) -> Tensor:
        return self._lone.to(like.dtype)


class TracedGradient(EnergyModel):
    """A model with its backward pass written out too, since torch.export cannot call autograd."""

    def __init__(self, model: EnergyModel) -> None:
        super().__init__(model.elements, model.search_radius())
        self.follow_device(model)
        self.traced = _trace(model.edge_energies, torch.float64, device_of(model))

    @internal
    def edge_energies(self, vectors: Tensor, graph: Graph) -> tuple[Tensor, Tensor]:
        return self.traced(vectors, graph.offsets, graph.neighbors, graph.atom_types)


@torch.no_grad()
def require_same_results(copy: Callable[..., dict[str, Tensor]], model: EnergyModel) -> None:
    """Raises unless a scripted or traced copy gives the model's numbers on a few atoms."""
    clusters = trial_clusters(model.elements, model.edge_cutoff())
    structures = from_ase(clusters, device=device_of(model))
    found, expected = copy(*structures), model(*structures)
    dtypes = (parameter.dtype for parameter in model.parameters() if parameter.is_floating_point())
    # Half of the digits: far more than rounding, and far less than a lost term.
    tolerance = max(torch.finfo(dtype).eps for dtype in (torch.float64, *dtypes)) ** 0.5
    for name in ("energies", "forces"):
        gap = (found[name] - expected[name]).abs().max()
        if not gap <= tolerance * expected[name].abs().max():
            raise ValueError(f"its copy gives other {name} than the model, by up to {gap:.2g}")
