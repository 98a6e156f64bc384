"""Energies and their gradient by the features, from any kind of model."""

import inspect
from typing import TYPE_CHECKING, Self

import torch
from torch import Tensor, nn

from .._common.autograd_state import is_transforming
from .._common.internal import internal
from .._descriptors.module import uncompiled
from .energy_model import EnergyModel
from .models.base import Model
from .models.polynomial import Linear, Quadratic


def _takes_types(model: nn.Module) -> bool:
    if isinstance(model, torch.jit.ScriptModule):
        return len(model.forward.schema.arguments) > 2  # type: ignore[attr-defined]
    return any(
        parameter.name == "types" or parameter.default is parameter.empty
        for parameter in list(inspect.signature(model.forward).parameters.values())[1:2]
    )


class ModelHolder(EnergyModel):
    """Has a `model`. Ours give their own gradient, and a user's module is differentiated."""

    # Constants, so that TorchScript compiles only the branches that suit the model.
    __constants__ = (
        "_model_gives_beta",
        "_model_is_linear",
        "_model_is_quadratic",
        "_model_takes_types",
    )
    _model_dtype: Tensor
    if TYPE_CHECKING:  # TorchScript would take this for the attribute's exact type
        model: nn.Module

    def _classify_model(self) -> None:
        model = uncompiled(self.model)
        # A subclass with a `forward` of its own has another energy than `energy_and_beta` gives.
        gives_beta = isinstance(model, Model) and type(model).forward is Model.forward
        self._model_gives_beta = gives_beta
        self._model_is_linear = gives_beta and isinstance(model, Linear)
        self._model_is_quadratic = isinstance(model, Quadratic)
        self._model_takes_types = _takes_types(model)
        self._is_checked = False
        # TorchScript cannot look at the model's parameters, but this follows their casts.
        like = self._model_parameter(torch.empty(0, dtype=torch.float64))
        self.register_buffer("_model_dtype", like.new_empty(0), persistent=False)

    def __prepare_scriptable__(self) -> Self:
        return self

    def _in_own_dtype(self, vectors: Tensor) -> Tensor:
        return vectors  # only the features are cast

    @internal
    def has_users_code(self) -> bool:
        return not self._model_gives_beta

    @internal
    def energy_and_beta(self, features: Tensor, types: Tensor) -> tuple[Tensor, Tensor]:
        """The model's energies [N] and their gradients [N, K], whichever kind of model it is."""
        if self._model_gives_beta:
            return self.model.energy_and_beta(features, types)  # type: ignore[operator]
        elif torch.jit.is_scripting():
            training = torch.is_grad_enabled()
            inference = torch.ops.torchsnap.set_inference_mode(False)
            torch.set_grad_enabled(True)
            result = self._differentiate_model(features, types, self._model_dtype, training)
            torch.ops.torchsnap.set_inference_mode(inference)
            torch.set_grad_enabled(training)
            return result
        else:
            return self._differentiate_model_eagerly(features, types)

    def _model_parameter(self, fallback: Tensor) -> Tensor:
        """A tensor with the dtype that the model computes in."""
        return next((p for p in self.model.parameters() if p.is_floating_point()), fallback)

    def _differentiate_model_eagerly(
        self, features: Tensor, types: Tensor
    ) -> tuple[Tensor, Tensor]:
        training = torch.is_grad_enabled()
        like = self._model_parameter(features)
        if is_transforming():
            energies, pull_back, *_ = torch.func.vjp(
                lambda inputs: self._call_model(inputs.to(like.dtype), types).to(inputs.dtype),
                features,
            )
            return energies, pull_back(torch.ones_like(energies))[0]
        with torch.inference_mode(False), torch.enable_grad():
            return self._differentiate_model(features, types, like, training)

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
        # Copies, since autograd cannot use tensors made in inference mode.
        features, types = features.clone(), types.clone()
        inputs = features if features.requires_grad else features.detach().requires_grad_(True)
        energies = self._call_model(inputs.to(like.dtype), types).to(features.dtype)
        beta = torch.autograd.grad([energies.sum()], [inputs], create_graph=training)[0]
        assert beta is not None
        return energies if training else energies.detach(), beta
