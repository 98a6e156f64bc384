"""PACE potentials as they are read for inference, with their functions summed to densities."""

import torch
from torch import Tensor

from .._common.internal import internal
from .._descriptors.ace.descriptor import ACEDescriptor
from .._descriptors.module import device_of
from .._descriptors.neighbors import Graph, edge_centres
from .._formats.pace.spec import AceSpec
from .core import CoreRepulsion, falling_step
from .models.base import Model, readout_form
from .models.finnis_sinclair import embed, embedding_terms
from .potential import Potential
from .zbl import ZBL


class DensityEmbedding(Model):
    """The energy of the features (densities, core density). It has no trainable parameters.

    With a `zbl` core one more column follows: the share of the energy that is ACE's.
    """

    _terms: Tensor
    _constants: Tensor

    def __init__(self, spec: AceSpec) -> None:
        super().__init__()
        self._zbl = spec.inner_cutoff_type == "zbl"
        constants = [
            [e0, embedding.rho_core_cutoff, embedding.drho_core_cutoff]
            for e0, embedding in zip(spec.e0, spec.embeddings, strict=True)
        ]
        self._set_table("_terms", embedding_terms(spec.embeddings))
        self._set_table("_constants", torch.tensor(constants, dtype=torch.float64, device="cpu"))

    @internal
    def readout(self) -> tuple[list[int], list[Tensor]]:
        parameters = [self._constants[:, 0], self._terms]
        if not self._zbl:
            parameters.append(self._constants[:, 1:])
        return readout_form("pace_densities"), parameters

    @internal
    def energy_and_beta(self, features: Tensor, types: Tensor) -> tuple[Tensor, Tensor]:
        values = features.double()
        count = self._terms.size(2)
        e0, core_end, core_width = self._constants.to(values)[types].unbind(1)
        embedded, slopes = embed(values[:, :count], self._terms.to(values)[types])
        core = values[:, count]
        if self._zbl:
            share = values[:, -1]
            energies = share * embedded + (1 - share) * core
            rest = torch.stack([1 - share, embedded - core], 1)
        else:
            share, share_slope = falling_step(core, core_end, core_width)
            energies = share * embedded + core
            rest = (1 + embedded * share_slope).unsqueeze(1)
        beta = torch.cat([slopes * share.unsqueeze(1), rest], 1)
        return (energies + e0).to(features.dtype), beta.to(features.dtype)


class ZblCorePotential(Potential):
    """An ACE potential that gives way to ZBL as an atom's closest neighbour comes near."""

    def __init__(self, descriptor: ACEDescriptor, zbl: ZBL | None) -> None:
        super().__init__(descriptor, DensityEmbedding(descriptor.spec), zbl)
        self._own_core = CoreRepulsion.from_spec(descriptor.spec).to(device_of(descriptor))

    def _upgrade(self, version: int) -> None:
        super()._upgrade(version)
        assert isinstance(self.descriptor, ACEDescriptor)
        del self._closest
        self._own_core = CoreRepulsion.from_spec(self.descriptor.spec).to(
            device_of(self.descriptor)
        )

    def _native_core(self, like: Tensor) -> list[Tensor] | None:
        return self._own_core.native_term(like) if self.core is None else None

    def _model_energies(self, vectors: Tensor, graph: Graph) -> tuple[Tensor, Tensor]:
        centres = edge_centres(graph)
        densities, kept = self.descriptor.edge_forward(vectors, graph)
        shares, share_slopes = self._own_core.shares(vectors, graph, centres)
        features = torch.cat([densities, shares.unsqueeze(1)], 1)
        energies, beta = self.energy_and_beta(features, graph.centre_types)
        gradient = self.descriptor.edge_gradient(vectors, graph, kept, beta[:, :-1])
        return energies, gradient + beta[:, -1:][centres] * share_slopes


def embedded_potential(descriptor: ACEDescriptor, zbl: ZBL | None) -> Potential:
    """The potential of a descriptor whose features are the densities."""
    if descriptor.spec.inner_cutoff_type == "zbl":
        return ZblCorePotential(descriptor, zbl)
    return Potential(descriptor, DensityEmbedding(descriptor.spec), zbl)
