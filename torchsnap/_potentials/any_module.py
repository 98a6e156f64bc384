"""Calls any module that has a potential's `forward`, wherever its forces come from."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeGuard

import torch
from torch import Tensor, nn

from .._common.internal import internal
from .._common.structures import Structures, cast, require_real_dtype, select_structures
from .._descriptors.module import own_dtype, uncompiled
from .._descriptors.neighbors import Graph, edge_centres
from .base import EnergyModule
from .independence import on_trial, require_same

_CONTRACT = (
    "a potential's forward(positions, numbers, cell, pbc, batch) must return a dict with "
    '"energy" [S] and "forces" [N, 3], and may add "stress" [S, 3, 3] and "energies" [N]'
)


def is_plain(module: Any) -> TypeGuard[EnergyModule]:
    """Whether it is ours, and calling it would run nothing of a user's around `forward`."""
    if not isinstance(module, EnergyModule) or "forward" in vars(module):
        return False
    return not (module._forward_hooks or module._forward_pre_hooks)  # noqa: SLF001 (torch has no query)


class _ThroughEdges(EnergyModule):
    """An exported model, which can then compute in float32 from edges that are formed in float64."""

    def __init__(self, exported: Any) -> None:
        super().__init__(exported.elements, exported.cutoff)
        self._from_edges = exported.from_edges

    @internal
    def edge_energies(self, vectors: Tensor, graph: Graph) -> tuple[Tensor, Tensor]:
        numbers = self._atomic_numbers.to(vectors.device)[graph.atom_types]
        edge_index = torch.stack([edge_centres(graph), graph.neighbors])
        results = self._from_edges(vectors, edge_index, numbers)
        return results["energies"], results["gradient"]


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


class _Convention(NamedTuple):
    """How a user's module is called."""

    with_autograd: bool
    dtype: torch.dtype


class ModuleCaller:
    """Computes in `dtype`, on structures that may be more precise.

    A module of a user's own gets positions in that dtype, or else in that of its layers. It is
    called without autograd if it can be, which is faster. Its first call settles both.
    """

    def __init__(self, module: Any, dtype: torch.dtype) -> None:
        require_real_dtype(dtype)
        self.module, self.dtype = module, dtype
        is_exported = hasattr(module, "format_version")
        self._is_ours = is_exported or isinstance(uncompiled(module), EnergyModule)
        self._on_edges = _ThroughEdges(module) if is_exported else module
        self._is_checked = self._is_ours or not isinstance(module, nn.Module)
        self._convention: _Convention | None = None

    def predict(self, structures: Structures) -> dict[str, Tensor]:
        """The outputs, outside autograd."""
        if self._is_ours:
            with torch.no_grad():
                return self._call_ours(structures)
        if not self._is_checked and len(structures.cell) > 1:
            self._require_independent_structures(structures)
        return self._predict(structures)

    def differentiably(self, structures: Structures) -> dict[str, Tensor]:
        """The outputs, for a loss. `predict` must have been called before."""
        if self._is_ours:
            return self._call_ours(structures)
        assert self._convention is not None
        with torch.enable_grad():
            return self._call(structures, self._convention)

    def _call_ours(self, structures: Structures) -> dict[str, Tensor]:
        positions, numbers, cell, pbc, batch = structures
        is_single = self.dtype == torch.float32
        if is_single and is_plain(self._on_edges):
            return self._on_edges.outputs_of(structures, True)._asdict()
        return self.module(cast(positions, self.dtype), numbers, cast(cell, self.dtype), pbc, batch)

    def _predict(self, structures: Structures) -> dict[str, Tensor]:
        candidates = [self._convention] if self._convention else self._conventions()
        for convention in candidates:
            try:
                with torch.inference_mode(False), torch.set_grad_enabled(convention.with_autograd):
                    outputs = self._call(structures, convention)
            except RuntimeError:
                if convention is candidates[-1]:
                    raise
            else:
                break
        self._convention = convention
        return {name: value.detach() for name, value in outputs.items()}

    def _conventions(self) -> list[_Convention]:
        of_layers = own_dtype(self.module) if isinstance(self.module, nn.Module) else None
        dtypes = dict.fromkeys([self.dtype, of_layers or self.dtype])
        return [_Convention(autograd, dtype) for dtype in dtypes for autograd in (False, True)]

    def _call(self, structures: Structures, convention: _Convention) -> dict[str, Tensor]:
        # Copies, since autograd cannot use tensors that were made in inference mode.
        inputs = [
            tensor.detach().to(convention.dtype, copy=True).requires_grad_(convention.with_autograd)
            if tensor.is_floating_point()
            else tensor.clone()
            for tensor in structures
        ]
        return {
            name: value.to(self.dtype) if value.is_floating_point() else value
            for name, value in _checked(self.module(*inputs), structures).items()
        }

    def _require_independent_structures(self, structures: Structures) -> None:
        """With two, since a step such as x / x.max() leaves one structure as it was."""
        with on_trial(self.module):
            together = self._predict(structures)
            each = [self._predict(select_structures(structures, i, i + 1)) for i in range(2)]
        # A force times one Angstrom is also a typical change of the energy.
        scale = float(together["forces"].abs().max())
        for index, alone in enumerate(each):
            forces = together["forces"][structures.batch == index]
            require_same(alone["energy"], together["energy"][index : index + 1], scale, self.module)
            require_same(alone["forces"], forces, scale, self.module)
        self._is_checked = True
