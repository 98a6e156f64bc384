"""The ops, called directly: their registration, and what they do with bad arguments."""

import pytest
import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.fx.experimental.symbolic_shapes import ShapeEnv

import torchsnap as ts
from tests.support.helpers import crystal, random_potential, small_descriptor
from torchsnap._cli.checks.sample_calls import potential_calls, sample_calls
from torchsnap._native import loader

CALLS = {kind: sample_calls(small_descriptor(kind), torch.float64) for kind in ("snap", "ace")}
CALLS["learned"] = sample_calls(small_descriptor("ace", embed=True), torch.float64)
CALLS["potential"] = {
    name.removesuffix(" 1"): call
    for name, call in potential_calls(small_descriptor("snap"), torch.float64).items()
    if name in ("potential 1", "potential_single", "potential_edges", "potential_listed")
}
NAMES = {name.split()[0] for calls in CALLS.values() for name in calls}
OPS = [
    (kind, name)
    for kind, calls in CALLS.items()
    for name in calls
    if name != "group_edges sparse"
    if kind != "ace" or "descriptor" in name or "weighted" in name
]
WITHOUT_GRADIENT = (
    "neighbors",
    "neighbor_cutoffs",
    "descriptor_jacobian",
    "descriptor_rows",
    "jacobian_sums",
    "mixed_jacobian",
    "network_gradient",
    "potential",
    "potential_edges",
    "potential_listed",
    "potential_single",
)
# These have derivatives by their tangents alone, which are so many tensors.
HESSIANS = {
    "descriptor_hessian": 1,
    "mixed_density backward along": 1,
    "weighted_backward along": 2,
}


def arguments_of(kind, name, device):
    return [
        value.to(device, copy=True) if isinstance(value, Tensor) else value
        for value in CALLS[kind][name]
    ]


def test_the_samples_cover_every_op():
    registered = {
        name for name in torch._C._dispatch_get_all_op_names() if name.startswith("torchsnap::")
    }
    assert registered == {f"torchsnap::{name}" for name in (*NAMES, "set_inference_mode")}


@pytest.mark.parametrize(("kind", "name"), OPS)
def test_opcheck(kind, name, device):
    arguments = arguments_of(kind, name, device)
    reals = [
        value for value in arguments if isinstance(value, Tensor) and value.is_floating_point()
    ]
    for tensor in [] if name in WITHOUT_GRADIENT else reals[-HESSIANS.get(name, 0) :]:
        tensor.requires_grad_()
    results = torch.library.opcheck(
        getattr(torch.ops.torchsnap, name.split()[0]).default, arguments
    )
    assert set(results.values()) == {"SUCCESS"}


def test_cuda_graphs_leave_the_ops_out():
    for name in NAMES:
        assert torch.Tag.cudagraph_unsafe in getattr(torch.ops.torchsnap, name).default.tags


def spoiled(argument, tensor):
    """Wrong versions of one argument."""
    yield tensor.unsqueeze(-1)
    yield tensor.to(torch.float16 if tensor.is_floating_point() else torch.int16)
    if tensor.dim() > 1 and tensor.size(-1) == 1:
        yield torch.cat([tensor, tensor], -1)
    elif tensor.dim() > 1 and argument != "jacobian":
        yield tensor[:1] if argument == "edge_index" else tensor[..., :2]
    values = [-7, 10**12] if tensor.dtype == torch.int64 and argument != "known" else []
    values += [float("nan"), float("inf")] * (argument in ("edges", "lengths"))
    for value in values:
        changed = tensor.clone()
        changed.view(-1)[1] = value
        yield changed


@pytest.mark.kernels
@pytest.mark.parametrize(("kind", "name"), [op for op in OPS if "ghost" not in op[1]])
def test_each_spoiled_argument_is_refused(kind, name, device):
    op = getattr(torch.ops.torchsnap, name.split()[0]).default
    arguments = arguments_of(kind, name, device)
    for index, (argument, value) in enumerate(zip(op._schema.arguments, arguments, strict=True)):
        for wrong in spoiled(argument.name, value) if isinstance(value, Tensor) else ():
            with pytest.raises(
                (ValueError, TypeError),
                match="edge"
                if argument.name == "lengths" and wrong.dtype == value.dtype and wrong.dim() == 1
                else argument.name.removesuffix("s"),
            ):
                op(*arguments[:index], wrong, *arguments[index + 1 :])


def test_a_definition_past_the_limits_is_refused():
    edges, definition, *rest = CALLS["snap"]["descriptor"]
    for position, value, cause in (
        (0, 4, "newer torchsnap"),
        (4, 21, "twojmax"),
        (5, 100, "features"),
    ):
        changed = definition.clone()
        changed[position] = value
        with pytest.raises(ValueError, match=cause):
            torch.ops.torchsnap.descriptor(edges, changed, *rest)
    with pytest.raises(ValueError, match="ends before"):
        torch.ops.torchsnap.descriptor(edges, definition[:-1], *rest)


def test_a_definition_changed_in_place_takes_effect():
    edges, definition, *rest = CALLS["snap"]["descriptor"]
    own, other = definition.clone(), small_descriptor("snap", bzeroflag=0)._definition
    before = torch.ops.torchsnap.descriptor(edges, own, *rest)
    after = torch.ops.torchsnap.descriptor(edges, own.copy_(other), *rest)
    assert after[:, 0].allclose(before[:, 0] + 1)


@pytest.mark.parametrize(
    "keywords", [{"kind": "snap"}, {"kind": "snap", "nnn": 8, "wmode": 1}, {"kind": "ace"}], ids=str
)
def test_from_edges_reads_nothing_back_from_a_gpu(keywords):
    """Fake tensors have no values, so any read fails; so does a table on the wrong device."""
    descriptor = small_descriptor(**keywords)
    descriptor.validate = False
    gpu = "cuda" if torch.cuda.is_available() else "meta"  # even fake tensors may need the driver
    with FakeTensorMode(allow_non_fake_inputs=True):
        descriptor.tables_to_buffers()
        for name, buffer in descriptor.named_buffers():
            descriptor._buffers[name] = torch.empty(buffer.shape, dtype=buffer.dtype, device=gpu)
        indices = torch.empty(2, 30, dtype=torch.int64, device=gpu)
        numbers = torch.empty(5, dtype=torch.int64, device=gpu)
        values = descriptor.from_edges(torch.empty(30, 3, device=gpu), indices, numbers)
    assert values.device.type == gpu and values.shape == (5, descriptor.num_features)


def test_a_potential_leaves_no_table_on_another_device():
    potential = random_potential(small_descriptor("snap"), zbl=(2.0, 4.8)).to("meta")
    with FakeTensorMode(allow_non_fake_inputs=True, shape_env=ShapeEnv()) as mode, torch.no_grad():
        structures = [mode.from_tensor(tensor).to("meta") for tensor in PLAIN_STRUCTURES]
        assert potential(*structures)["forces"].is_meta


PLAIN_STRUCTURES = ts.from_ase(crystal())


@pytest.mark.skipif(loader.built_with_cuda(), reason="this build has CUDA kernels")
def test_a_cuda_call_of_a_cpu_build_says_how_to_rebuild():
    keys = torch._C.DispatchKeySet(torch._C.DispatchKey.CUDA)
    with pytest.raises(RuntimeError, match="built without CUDA.*TORCHSNAP_CUDA=1 pip install"):
        torch.ops.torchsnap.descriptor.default.redispatch(keys, *CALLS["snap"]["descriptor"])
