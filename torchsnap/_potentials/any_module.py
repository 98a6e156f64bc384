"""Calls any module that has a potential's `forward`, wherever its forces come from."""

import re
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._common.structures import Structures
from .._descriptors.module import own_dtype, uncompiled
from .base import EnergyModule
from .independence import on_trial, require_same

_CONTRACT = (
    "a potential's forward(positions, numbers, cell, pbc, batch) must return a dict with "
    '"energy" [S] and "forces" [N, 3], and may add "stress" [S, 3, 3] and "energies" [N]'
)
# What torch says when autograd is off, and when a layer gets another dtype than its own.
_WANTS_AUTOGRAD = re.compile("does not require grad|not have been used in the graph")
_WANTS_OWN_DTYPE = re.compile("dtype|scalar type")


def _is_ours(module: Any) -> bool:
    """Whether `forward` is torchsnap's own, or that of an exported model."""
    forward = getattr(getattr(uncompiled(module), "forward", None), "__func__", None)
    return forward is EnergyModule.forward or hasattr(module, "format_version")


def _checked(outputs: Any, structures: Structures) -> dict[str, Tensor]:
    if not isinstance(outputs, Mapping):
        raise TypeError(f"{_CONTRACT}; got {type(outputs).__name__}")
    tensors = {name: value for name, value in outputs.items() if isinstance(value, Tensor)}
    if missing := [name for name in ("energy", "forces") if name not in tensors]:
        raise TypeError(f"{_CONTRACT}; got no {missing[0]}")
    count, atoms = len(structures.cell), len(structures.numbers)
    if tensors["energy"].numel() == count:
        tensors["energy"] = tensors["energy"].reshape(count)
    if "stress" in tensors and count == 1 and tensors["stress"].shape == (3, 3):
        tensors["stress"] = tensors["stress"].unsqueeze(0)
    for name, shape in (("energy", [count]), ("forces", [atoms, 3]), ("stress", [count, 3, 3])):
        if name in tensors and list(tensors[name].shape) != shape:
            raise ValueError(
                f"{_CONTRACT}; got {name} of shape {list(tensors[name].shape)}, not {shape}"
            )
    return tensors


class ModuleCaller:
    """Finds out at its first call what a module needs, and remembers that."""

    def __init__(self, module: Any) -> None:
        self.module = module
        self._is_ours = _is_ours(module)
        self._is_checked = self._is_ours or not isinstance(module, nn.Module)
        self._needs_autograd = False
        self._dtype: torch.dtype | None = None

    def predict(self, structures: Structures) -> dict[str, Tensor]:
        """The outputs, outside autograd."""
        if self._is_ours:
            with torch.no_grad():
                return self.module(*structures)
        if not self._is_checked and len(structures.cell) > 1:
            self._require_independent_structures(structures)
        return self._predict(structures)

    def differentiably(self, structures: Structures) -> dict[str, Tensor]:
        """The outputs, for a loss. `predict` must have been called before."""
        return self.module(*structures) if self._is_ours else self._call(structures, True)

    def _predict(self, structures: Structures) -> dict[str, Tensor]:
        try:
            outputs = self._call(structures, self._needs_autograd)
        except RuntimeError as error:
            if not self._adapt_to(str(error), structures.positions.dtype):
                raise
            return self._predict(structures)
        return {name: value.detach() for name, value in outputs.items()}

    def _adapt_to(self, message: str, dtype: torch.dtype) -> bool:
        """Whether there is another way to call the module that would mend this error."""
        if not self._needs_autograd and _WANTS_AUTOGRAD.search(message):
            self._needs_autograd = True
            return True
        if (
            self._dtype is None
            and _WANTS_OWN_DTYPE.search(message)
            and isinstance(self.module, nn.Module)
        ):
            self._dtype = own_dtype(self.module)
            return self._dtype not in (None, dtype)
        return False

    def _call(self, structures: Structures, with_autograd: bool) -> dict[str, Tensor]:
        # Copies, since autograd cannot use tensors that were made in inference mode.
        with torch.inference_mode(False), torch.set_grad_enabled(with_autograd):
            inputs = Structures(*(self._copy(tensor) for tensor in structures))
            outputs = _checked(self.module(*inputs), structures)
            return {
                name: value.to(structures.positions.dtype) if value.is_floating_point() else value
                for name, value in outputs.items()
            }

    def _copy(self, tensor: Tensor) -> Tensor:
        if not tensor.is_floating_point():
            return tensor.clone()
        copy = tensor.detach().to(self._dtype or tensor.dtype, copy=True)
        return copy.requires_grad_(self._needs_autograd)

    def _require_independent_structures(self, structures: Structures) -> None:
        positions, numbers, cell, pbc, batch = structures
        atoms = batch == 0
        first = Structures(positions[atoms], numbers[atoms], cell[:1], pbc[:1], batch[atoms])
        with on_trial(self.module):
            alone, together = self._predict(first), self._predict(structures)
        # A force times one Angstrom is also a typical change of the energy.
        scale = float(together["forces"].abs().max())
        require_same(alone["energy"], together["energy"][:1], scale, self.module)
        require_same(alone["forces"], together["forces"][atoms], scale, self.module)
        self._is_checked = True
