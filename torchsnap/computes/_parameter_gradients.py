"""The gradients of energy, forces and virial by each parameter of a model."""

from __future__ import annotations

import torch
from torch import Tensor

from .._common.structures import Structures
from .._descriptors.base import neighborhood_of
from .._descriptors.design_rows import jacobian_blocks
from .._potentials.models.base import ElementwiseModel
from .._potentials.potential import Potential


def _of_one_atom(potential: Potential, features: Tensor, types: Tensor) -> Tensor:
    """[1 + K, P]: the gradients by the parameters of the energy, and of each entry of beta."""
    model = potential.model
    parameters = list(model.parameters())
    features = features.detach().requires_grad_()
    energy = potential.energies_from_features(features, types)
    (beta,) = torch.autograd.grad(energy, features, create_graph=True)
    outputs = torch.cat([energy, beta.flatten()])
    directions = torch.eye(len(outputs), dtype=outputs.dtype, device=outputs.device)
    by_parameter = torch.autograd.grad(
        outputs, parameters, directions, is_grads_batched=True, allow_unused=True
    )
    gradients = [
        outputs.new_zeros(len(outputs), *parameter.shape)
        if gradient is None
        else gradient.to(outputs)
        for parameter, gradient in zip(parameters, by_parameter, strict=True)
    ]
    if isinstance(model, ElementwiseModel):
        return model.in_file_order(gradients).flatten(1)
    return torch.cat([gradient.reshape(len(outputs), -1) for gradient in gradients], 1)


def parameter_gradients(
    potential: Potential, structure: Structures
) -> tuple[Tensor, Tensor, Tensor]:
    """Those of the energy [1, P], the forces [N, 3, P] and the virial [6, P] of one structure."""
    parameters = list(potential.model.parameters())
    if not parameters:
        raise ValueError("the potential's model has no parameters")
    frozen = [parameter for parameter in parameters if not parameter.requires_grad]
    try:
        for parameter in frozen:
            parameter.requires_grad_(True)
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
    neighborhood = neighborhood_of(potential.descriptor, structure)
    types = neighborhood.graph.atom_types
    zeros = structure.positions.new_zeros
    energy = zeros(1, count)
    forces = zeros(len(types), 3, count)
    virial = zeros(6, count)
    for block in jacobian_blocks(potential.descriptor, neighborhood):
        for atom in range(block.atoms.start, block.atoms.stop):
            centre = block.of_centre(atom)
            gradients = _of_one_atom(potential, centre.features, types[centre.atoms])
            energy += gradients[0]
            # To the sums, the gradients by the P parameters are like P features.
            centre.jacobian = centre.jacobian @ gradients[1:]
            virial += centre.add_forces(forces, types.new_tensor([atom]), centre.neighbors)[0]
    return energy, forces, virial
