"""The gradients of energy, forces and virial by each parameter of a model."""

from __future__ import annotations

import torch
from torch import Tensor

from ._potential import Potential
from ._rows import edge_virials, jacobian_blocks
from ._structures import Structures
from .models import _Model


def _of_one_atom(potential: Potential, features: Tensor, types: Tensor) -> Tensor:
    """[1 + K, P]: the gradients by the parameters of the energy, and of its slope by each feature."""
    model = potential.model
    parameters = list(model.parameters())
    outputs = torch.cat([part.flatten() for part in potential._energy_and_slope(features, types)])
    directions = torch.eye(len(outputs), dtype=outputs.dtype, device=outputs.device)
    found = torch.autograd.grad(
        outputs, parameters, directions, is_grads_batched=True, allow_unused=True
    )
    gradients = [
        outputs.new_zeros(len(outputs), *parameter.shape)
        if gradient is None
        else gradient.to(outputs)
        for parameter, gradient in zip(parameters, found, strict=True)
    ]
    if isinstance(model, _Model):
        return model._in_file_order(gradients).flatten(1)
    return torch.cat([gradient.reshape(len(outputs), -1) for gradient in gradients], 1)


def parameter_gradients(
    potential: Potential, structure: Structures
) -> tuple[Tensor, Tensor, Tensor]:
    """Those of the energy [1, P], the forces [N, 3, P] and the virial [6, P] of one structure."""
    parameters = list(potential.model.parameters())
    if not parameters:
        raise ValueError("the potential's model has no parameters")
    frozen = [parameter.requires_grad_() for parameter in parameters if not parameter.requires_grad]
    try:
        # Copies, since autograd cannot use tensors made in inference mode.
        with torch.inference_mode(False), torch.enable_grad():
            structure = Structures(*(tensor.clone() for tensor in structure))
            return _accumulate(potential, structure, sum(p.numel() for p in parameters))
    finally:
        for parameter in frozen:
            parameter.requires_grad_(False)


def _accumulate(
    potential: Potential, structure: Structures, count: int
) -> tuple[Tensor, Tensor, Tensor]:
    found = potential.descriptor._search(*structure)
    types = found.graph.atom_types
    zeros = structure.positions.new_zeros
    energy, forces, virial = zeros(1, count), zeros(len(types), 3, count), zeros(6, count)
    for block in jacobian_blocks(potential.descriptor, found):
        strains = edge_virials(block, block.vectors)
        offsets = block.offsets.tolist()
        for own, features in enumerate(block.features):
            atom = block.atoms.start + own
            gradients = _of_one_atom(potential, features.unsqueeze(0), types[atom : atom + 1])
            edges = slice(offsets[own], offsets[own + 1])
            by_edge = block.slopes[edges] @ gradients[1:]
            energy += gradients[0]
            forces[atom] += by_edge.sum(0)
            forces.index_add_(0, block.neighbors[edges], by_edge, alpha=-1)
            virial -= strains[edges].sum(0) @ gradients[1:]
    return energy, forces, virial
