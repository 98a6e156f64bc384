"""Records the ops of a user's model, for the formats that cannot hold its Python."""

import inspect
import types
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor, nn

from .._common.internal import internal
from .._common.torch_versions import example_sizes
from .._descriptors.module import copy_of, device_of
from .._descriptors.neighbors import Graph
from .._potentials.energy_model import EnergyModel

# Edges, centres and atoms. No two sizes are equal, or tracing would tie them.
_EXAMPLE_SIZES = (17, 7, 11)
_OTHER_SIZES = ((4, 2, 5), (50_000_017, 1_000_003, 3_000_017))  # few and very many


def _length(value: Any) -> Any:
    return value.shape[0] if isinstance(value, Tensor) and value.dim() else len(value)


def _with_symbolic_len(model: EnergyModel) -> EnergyModel:
    """A copy whose own functions are copies too, in which `len` of a tensor is its `shape[0]`.

    Python's `len` must return an int, which would fix the number of atoms to the example's.
    """
    scopes: dict[int, dict[str, Any]] = {}

    def is_users(value: Any) -> bool:
        is_function = type(value) is types.FunctionType
        return is_function and not str(value.__module__).startswith(("torch.", "torchsnap."))

    def rebound(function: Any) -> Any:
        outer = function.__globals__
        if (scope := scopes.get(id(outer))) is None:
            scope = scopes[id(outer)] = {"len": _length, **outer}
            scope |= {name: rebound(value) for name, value in outer.items() if is_users(value)}
        twin = types.FunctionType(
            function.__code__, scope, None, function.__defaults__, function.__closure__
        )
        twin.__kwdefaults__, twin.__dict__ = function.__kwdefaults__, function.__dict__
        return twin

    model = copy_of(model)
    for part in model.modules():
        for name, value in inspect.getmembers_static(part, is_users):
            function = rebound(value)
            vars(part)[name] = function if name in vars(part) else types.MethodType(function, part)
    return model


def _require_any_size(traced: torch.fx.GraphModule) -> None:
    """A branch on the number of atoms leaves a condition behind, under which alone the trace holds."""
    vectors, offsets, neighbors, types, _ = (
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
        fixed = example_sizes(environment)
        if all(
            bool(condition.subs({**fixed, **case})) for condition in conditions for case in cases
        ):
            return
    raise ValueError(
        "it loops over atoms or edges, or takes a branch by their number. len(x) in a library may "
        "be the cause too, for which x.shape[0] works"
    )


def _trace(function: Callable[[Tensor, Graph, Tensor], Any], like: Tensor) -> torch.fx.GraphModule:
    """A module of (vectors, offsets, neighbors, types of all atoms, shares), for any sizes.

    The shares have one entry too many, so that tracing knows their size to be that of the offsets.
    """
    from torch.fx.experimental.proxy_tensor import make_fx
    from torch.fx.experimental.symbolic_shapes import GuardOnDataDependentSymNode

    def of_tensors(
        vectors: Tensor, offsets: Tensor, neighbors: Tensor, types: Tensor, shares: Tensor
    ) -> Any:
        centres = offsets.shape[0] - 1
        graph = Graph(offsets, None, neighbors, types.narrow(0, 0, centres), types, False)
        return function(vectors, graph, shares.narrow(0, 0, centres))

    edges, centres, atoms = _EXAMPLE_SIZES
    indices = (like.new_zeros(n, dtype=torch.int64) for n in (centres + 1, edges, atoms))
    trace = make_fx(of_tensors, tracing_mode="symbolic", _allow_non_fake_inputs=True)
    try:
        traced = trace(like.new_zeros(edges, 3), *indices, like.new_zeros(centres + 1))
    except GuardOnDataDependentSymNode as error:
        raise ValueError("it takes a branch by the values of a tensor") from error
    _require_any_size(traced)
    traced.graph.eliminate_dead_code()
    for node in traced.graph.nodes:
        _name_the_dtype(node)
    traced.recompile()
    return traced


def _name_the_dtype(node: torch.fx.Node) -> None:
    """A tensor that was made without a dtype would get the default of whoever loads the file."""
    schema, result = getattr(node.target, "_schema", None), node.meta.get("val")
    if schema is not None and isinstance(result, Tensor):
        options = [argument.name for argument in schema.arguments if argument.kwarg_only]
        if "dtype" in options and "layout" in options:
            node.update_kwarg("dtype", result.dtype)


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


class Traced(EnergyModel):
    """A model whose own part is recorded. Its core and its added terms stay as they are.

    TorchScript gets the gradient from autograd. torch.export cannot call that, and needs a trace
    `with_gradient`, in which the backward pass is written out.
    """

    __constants__ = ("_has_gradient",)
    _lone: Tensor
    if TYPE_CHECKING:  # TorchScript would take this for the attribute's exact type
        traced: nn.Module

    def __init__(self, model: EnergyModel, with_gradient: bool) -> None:
        super().__init__(model.elements, model.edge_cutoff())
        self.follow_device(model)
        self.zbl, self.core, self._has_gradient = model.zbl, model.core, with_gradient
        self.set_pair_term(model.pair_term())
        like = torch.empty(0, dtype=torch.float64, device=device_of(model))
        self.register_buffer("_lone", like if model.core is None else model.lone_energies(like))
        model = _with_symbolic_len(model)
        if with_gradient:
            self.traced = _trace(model.bare_gradient, like)
        else:
            self.traced = _trace(
                lambda vectors, graph, _: model.bare_energies(vectors, graph), like
            )
            _make_scriptable(self.traced)
        self._is_checked = True
        self.tables_to_buffers()

    def __prepare_scriptable__(self) -> Self:
        return self

    @internal
    def bare_energies(self, vectors: Tensor, graph: Graph) -> Tensor:
        listed = graph.offsets, graph.neighbors, graph.atom_types
        unused = vectors.new_zeros([0])
        return self.traced(vectors.double(), *listed, unused).to(vectors.dtype)

    @internal
    def bare_gradient(
        self, vectors: Tensor, graph: Graph, shares: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        if self._has_gradient:
            if shares is None:
                shares = vectors.new_ones([graph.centre_types.size(0)])
            listed = graph.offsets, graph.neighbors, graph.atom_types
            return self.traced(vectors, *listed, nn.functional.pad(shares, [0, 1]))
        else:
            return self._by_autograd(vectors, graph, shares)

    @internal
    def lone_energies(self, like: Tensor) -> Tensor:
        return self._lone.to(like.dtype)
