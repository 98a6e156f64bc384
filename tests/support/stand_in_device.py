"""A device whose tensors are CPU tensors in disguise. Like a GPU, it refuses mixed operands.

Importing this module takes torch's one spare device type for the rest of the process.
"""

import collections
import functools

import torch
from torch import Tensor
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("standin")
DEVICE = torch.device("standin:0")
aten = torch.ops.aten
# What would make a host wait for a GPU, or break the capture of a CUDA graph.
TRANSFERS = []
OPS = collections.Counter()  # every op that ran, views included

_COPIES = (aten.copy_.default, aten._copy_from.default, aten._to_copy.default)
_INDEXING = (
    aten.index.Tensor,
    aten.index_put.default,
    aten.index_put_.default,
    aten._index_put_impl_.default,
)
_WAITING = (
    aten._local_scalar_dense.default,
    aten.nonzero.default,
    aten.equal.default,
    aten._unique2.default,
)


class StandIn(Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        tensor = Tensor._make_wrapper_subclass(
            cls,
            values.shape,
            values.stride(),
            values.storage_offset(),
            dtype=values.dtype,
            device=DEVICE,
        )
        tensor.values_on_cpu = values
        torch._C._set_conj(tensor, values.is_conj())
        torch._C._set_neg(tensor, values.is_neg())
        return tensor

    def __repr__(self):
        return f"StandIn({self.values_on_cpu})"

    def __deepcopy__(self, memo):
        copy = self.detach().clone()
        is_parameter = isinstance(self, torch.nn.Parameter)
        return memo.setdefault(
            id(self), torch.nn.Parameter(copy, self.requires_grad) if is_parameter else copy
        )

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return _run(op, *args, **kwargs or {})


def _check_operands(op, args, kwargs):
    on_host = [
        t
        for t in tree_leaves((args, kwargs))
        if type(t) is not StandIn and isinstance(t, Tensor) and t.dim()
    ]
    if op in _INDEXING and isinstance(args[0], StandIn):
        on_host = [t for t in on_host if t.is_floating_point()]  # the indices may be on the host
    if on_host and op not in _COPIES:
        raise RuntimeError(f"{op} has tensors on two devices")


def _run(op, *args, **kwargs):
    _check_operands(op, args, kwargs)
    OPS[op] += 1
    leaves = tree_leaves((args, kwargs))
    stays = torch.device(kwargs.get("device") or DEVICE).type != "cpu"
    if (
        op in _WAITING
        or not stays
        or any(isinstance(t, Tensor) and t.is_cpu and t.dim() for t in leaves)
    ):
        TRANSFERS.append(op)

    def on_cpu(value):
        if isinstance(value, torch.device):
            return torch.device("cpu")
        return value.values_on_cpu if isinstance(value, StandIn) else value

    inner, keywords = tree_map(on_cpu, (args, kwargs))
    if op is aten._copy_from.default:
        inner[1].copy_(inner[0])
        return args[1]
    results = op(*inner, **keywords)
    if op._schema.is_mutable and op.__name__.split(".")[0].endswith("_"):
        return args[0] if op._schema.returns else None
    if not stays:
        return results
    results = tree_map(
        lambda value: StandIn(value) if isinstance(value, Tensor) else value, results
    )
    return (
        return_and_correct_aliasing(op, args, kwargs, results)
        if op.namespace == "aten"
        else results
    )


# Ops that have no tensor of ours among their arguments, or that torch calls beneath subclasses.
_library = torch.library.Library("aten", "IMPL")
for _op in (
    aten.empty.memory_format, aten.empty_strided.default, aten._copy_from.default, aten.arange.default,
    aten.arange.start, aten.arange.start_step, aten.eye.default, aten.triu_indices.default,
):  # fmt: skip
    _library.impl(_op, functools.partial(_run, _op), "PrivateUse1")
