"""PACE potentials as they are read for inference, with their functions summed to densities."""

import torch
from torch import Tensor

from .._common.internal import internal
from .._descriptors.ace.descriptor import ACEDescriptor
from .._descriptors.module import device_of
from .._formats.pace.spec import AceSpec
from .._native.kernel_arguments import Readout
from .core import CoreRepulsion, core_spec, falling_step
from .models.base import Model, readout_form
from .models.finnis_sinclair import embed, embedding_terms
from .potential import Potential
from .zbl import ZBL


class DensityEmbedding(Model):
    """The energy of the features (densities, core density). It has no trainable parameters.

    A core of the type `zbl` is the potential's `core`, and the core density then goes unused here.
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
    def readout(self) -> Readout | None:
        parameters = [self._constants[:, 0], self._terms]
        if not self._zbl:
            parameters.append(self._constants[:, 1:])
        return Readout(readout_form("pace_densities"), parameters)

    @internal
    def energy_and_beta(self, features: Tensor, types: Tensor) -> tuple[Tensor, Tensor]:
        values = features.double()
        count = self._terms.size(2)
        e0, core_end, core_width = self._constants.to(values)[types].unbind(1)
        embedded, slopes = embed(values[:, :count], self._terms.to(values)[types])
        core = values[:, count]
        if self._zbl:
            energies, beta = embedded, torch.nn.functional.pad(slopes, [0, 1])
        else:
            share, share_slope = falling_step(core, core_end, core_width)
            energies = share * embedded + core
            by_core = 1 + embedded * share_slope
            beta = torch.cat([slopes * share.unsqueeze(1), by_core.unsqueeze(1)], 1)
        return (energies + e0).to(features.dtype), beta.to(features.dtype)


def _core_of_file(spec: AceSpec) -> CoreRepulsion | None:
    return CoreRepulsion.from_spec(spec) if spec.inner_cutoff_type == "zbl" else None


def embedded_potential(descriptor: ACEDescriptor, zbl: ZBL | None) -> Potential:
    """The potential of a descriptor whose features are the densities."""
    spec = descriptor.spec
    return Potential(descriptor, DensityEmbedding(spec), zbl, _core_of_file(spec))


def is_as_embedded(potential: Potential) -> bool:
    """Whether `embedded_potential` would give this potential's model and core."""
    descriptor, core = potential.descriptor, potential.core
    if not (
        isinstance(potential.model, DensityEmbedding) and isinstance(descriptor, ACEDescriptor)
    ):
        return False
    if descriptor.spec.inner_cutoff_type != "zbl":
        return core is None
    return core is not None and core.settings() == core_spec(descriptor.spec).to_data()


class ZblCorePotential(Potential):
    """A class that pickles of versions 1 and 2 name. It loads as a `Potential` with a `core`."""

    def _upgrade_version_2(self) -> None:
        super()._upgrade_version_2()
        for name in ("_closest", "_own_core"):  # where those versions kept the core
            self._modules.pop(name, None)
        assert isinstance(self.descriptor, ACEDescriptor)
        self.core = CoreRepulsion.from_spec(self.descriptor.spec).to(device_of(self.descriptor))
        self.__class__ = Potential  # type: ignore[assignment]
