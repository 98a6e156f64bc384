"""A descriptor and a model, joined into an interatomic potential."""

import inspect
from collections.abc import Iterable
from typing import Final

import torch
from torch import Tensor, nn

from . import _arguments, _quadratic
from ._descriptor import AtomDescriptor, require_atom_descriptor
from ._energy import EnergyModule
from ._graph import Graph
from ._module import Float64Module
from ._zbl import ZBL
from .models import _Model


class Uncertainty(Float64Module):
    """|factor[type] @ (1, features)|: the standard error of an atom's energy in a linear fit."""

    factor: Tensor

    def __init__(self, factor: Tensor) -> None:
        super().__init__()
        self.register_buffer("factor", factor)

    def forward(self, features: Tensor, types: Tensor) -> Tensor:
        # The factor's terms cancel strongly, which float32 cannot resolve.
        values = features.double()
        if values.size(1) + 1 < self.factor.size(2):
            values = _quadratic.expand(values)
        rows = torch.cat([values.new_ones([values.size(0), 1]), values], 1)
        result = values.new_zeros([values.size(0)])
        for element in range(self.factor.size(0)):
            atoms = (types == element).nonzero().squeeze(1)
            spread = rows.index_select(0, atoms) @ self.factor[element].to(rows).t()
            result = result.index_add(0, atoms, torch.linalg.vector_norm(spread, dim=1))
        return result.to(features.dtype)


def _takes_types(model: nn.Module) -> bool:
    if isinstance(model, torch.jit.ScriptModule):
        return len(model._c._get_method("forward").schema.arguments) > 2
    return any(
        parameter.name == "types" or parameter.default is parameter.empty
        for parameter in list(inspect.signature(model.forward).parameters.values())[1:2]
    )


class Potential(EnergyModule):
    """Energy, forces and stress from a descriptor and a model of each atom's energy.

    Forces do not go through autograd, so they are there under `no_grad`. With gradients enabled,
    every output is differentiable by the parameters, and by positions and cell if those ask for it.

    Args:
        descriptor: a `SNAPDescriptor` or an `ACEDescriptor`.
        model: one of `torchsnap.models`, or a module that maps features [N, K], and optionally
            types [N], to energies [N] or [N, 1]. A module of your own computes in its own dtype.
        zbl: a `models.ZBL`, or its (inner, outer) for every pair of elements.
    """

    _model_takes_types: Final[bool]
    _model_dtype: Tensor

    def __init__(
        self,
        descriptor: AtomDescriptor,
        model: nn.Module,
        zbl: ZBL | tuple[float, float] | None = None,
    ) -> None:
        require_atom_descriptor(descriptor)
        _arguments.require_type("model", model, nn.Module, "a torch module")
        super().__init__(descriptor.elements)
        wanted = descriptor.num_features, len(self.elements)
        if isinstance(model, _Model) and (model.num_features, model.num_elements) != wanted:
            raise ValueError(
                f"model is for {model.num_features} features and {model.num_elements} elements, "
                f"but the descriptor has {wanted[0]} and {wanted[1]}"
            )
        if zbl is not None and not isinstance(zbl, ZBL):
            _arguments.require_type("zbl", zbl, Iterable, "a models.ZBL or (inner, outer)")
            zbl = ZBL(self.elements, *zbl)
        if zbl is not None and zbl.elements != self.elements:
            raise ValueError(f"zbl must have the elements {self.elements}, got {zbl.elements}")
        self.descriptor = descriptor
        self.model = model
        self.zbl = zbl
        self._uncertainty: Uncertainty | None = None
        self._model_takes_types = _takes_types(model)
        # TorchScript cannot look at the model's parameters, but this follows their casts.
        self.register_buffer(
            "_model_dtype", self._own_dtype(torch.empty(0).double()).new_empty(0), persistent=False
        )

    @torch.jit.export
    def uncertainty(
        self,
        positions: Tensor,
        numbers: Tensor,
        cell: Tensor | None = None,
        pbc: Tensor | None = None,
        batch: Tensor | None = None,
    ) -> Tensor:
        """The standard error [N] of each atom's energy, in eV; large outside the training data."""
        if self._uncertainty is None:
            raise ValueError("only a potential from a linear or quadratic fit has an uncertainty")
        else:
            features = self.descriptor(positions, numbers, cell, pbc, batch)
            return self._uncertainty(features, self._types(numbers))

    def _search_radius(self) -> float:
        radius = self.descriptor._search_radius()
        if self.zbl is not None:
            radius = max(radius, self.zbl.outer)
        return radius

    def _edge_terms(self, vectors: Tensor, graph: Graph) -> tuple[Tensor, Tensor]:
        energies, gradient = self._model_terms(vectors, graph)
        if self.zbl is not None:
            repulsion, push = self.zbl._edge_terms(vectors, graph)
            energies, gradient = energies + repulsion, gradient + push
        return energies, gradient

    def _model_terms(self, vectors: Tensor, graph: Graph) -> tuple[Tensor, Tensor]:
        # TorchScript settles `hasattr` when it compiles, but only if each case has its own branch.
        if hasattr(self.model, "_coefficients"):
            bias, beta = self.model._coefficients(graph.centre_types, vectors)  # type: ignore[operator]
            values, gradient = self.descriptor._linear(vectors, graph, beta)
            return values + bias, gradient
        else:
            features = self.descriptor._features(vectors, graph)
            energies, beta = self._energy_and_slope(features, graph.centre_types)
            return energies, self.descriptor._pullback(vectors, graph, features, beta)

    def _energy_and_slope(self, features: Tensor, types: Tensor) -> tuple[Tensor, Tensor]:
        if hasattr(self.model, "_energy_and_slope"):
            return self.model._energy_and_slope(features, types)  # type: ignore[operator]
        elif torch.jit.is_scripting():
            training = torch.is_grad_enabled()
            torch.set_grad_enabled(True)
            result = self._differentiate_model(features, types, self._model_dtype, training)
            torch.set_grad_enabled(training)
            return result
        else:
            return self._differentiate_eagerly(features, types)

    def _own_dtype(self, fallback: Tensor) -> Tensor:
        return next((p for p in self.model.parameters() if p.is_floating_point()), fallback)

    def _differentiate_eagerly(self, features: Tensor, types: Tensor) -> tuple[Tensor, Tensor]:
        training = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.enable_grad():
            # Copies, since autograd cannot use tensors made in inference mode.
            like = self._own_dtype(features)
            return self._differentiate_model(features.clone(), types.clone(), like, training)

    def _call_model(self, inputs: Tensor, types: Tensor) -> Tensor:
        if self._model_takes_types:  # noqa: SIM108 (TorchScript compiles only the branch in force)
            energies = self.model(inputs, types)
        else:
            energies = self.model(inputs)
        if energies.numel() != inputs.size(0):
            raise ValueError(
                f"model must return one energy for each of {inputs.size(0)} atoms, "
                f"got shape {list(energies.shape)}"
            )
        return energies.reshape(-1)

    def _differentiate_model(
        self, features: Tensor, types: Tensor, like: Tensor, training: bool
    ) -> tuple[Tensor, Tensor]:
        inputs = features if features.requires_grad else features.detach().requires_grad_(True)
        energies = self._call_model(inputs.to(like.dtype), types).to(features.dtype)
        beta = torch.autograd.grad([energies.sum()], [inputs], create_graph=training)[0]
        assert beta is not None
        return energies if training else energies.detach(), beta


def require_potential(potential: object) -> None:
    """Raises unless this is a `Potential` itself."""
    _arguments.require_type("potential", potential, Potential, "a Potential")
