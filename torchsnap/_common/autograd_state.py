"""What torch's autograd and autocast are doing just now."""

import torch
from torch import Tensor


@torch.jit.unused
def _is_transforming() -> bool:
    # torch has no public query for either.
    is_forward_mode = torch.autograd.forward_ad._current_level >= 0  # noqa: SLF001
    return is_forward_mode or torch._C._are_functorch_transforms_active()  # noqa: SLF001


def is_transforming() -> bool:
    """Whether this is forward mode or `torch.func`, in which `requires_grad` does not tell all."""
    if torch.jit.is_scripting():
        return False
    else:
        return _is_transforming()


@torch.jit.unused
def _is_tracing() -> bool:
    # The public query is in a module that takes a second to import.
    return torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY) is not None  # noqa: SLF001


def is_tracing() -> bool:
    """Whether the ops are being recorded, so that no branch may depend on a tensor's values."""
    if torch.jit.is_scripting():
        return False
    else:
        return torch.compiler.is_compiling() or _is_tracing()


def wants_derivative(tensors: list[Tensor]) -> bool:
    """Whether what is computed from these may be differentiated, in any mode."""
    requires_grad = any([tensor.requires_grad for tensor in tensors])  # noqa: C419 (TorchScript)
    return (requires_grad and torch.is_grad_enabled()) or is_transforming()


@torch.jit.unused
def is_autocasting(like: Tensor) -> bool:
    """Whether torch would multiply matrices on this tensor's device in half precision."""
    kind = like.device.type
    return kind in ("cpu", "cuda") and torch.is_autocast_enabled(kind)
