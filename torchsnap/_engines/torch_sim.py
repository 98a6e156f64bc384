"""A potential as a model of TorchSim."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._common.arguments import require_type
from .._common.structures import complete_structures, require_real_dtype
from .._descriptors.module import device_of, evaluating
from .._potentials.any_module import ModuleCaller
from .._potentials.base import require_energy_module

# Those of the extra `torchsim` in pyproject.toml.
_REQUIREMENTS = "--upgrade torch-sim-atomistic"
if sys.version_info < (3, 12):
    _REQUIREMENTS += " 'vesin<0.6.3' 'vesin-torch<0.7'"
_FAILURE: Exception | None = None
try:
    from torch_sim.models.interface import ModelInterface
except (ImportError, AttributeError) as error:  # the second, if it needs an older torch
    ModelInterface, _FAILURE = nn.Module, error


class TorchSimModel(ModelInterface):
    """Gives TorchSim energies, forces and stresses, for a whole batch in one call.

    Args:
        potential: a `Potential`, an `EnergyModel` or an exported one; or any module with their
            `forward`.
        dtype: the precision to compute in, and that of TorchSim's states.
        device: where to compute, and to move the potential to. By default, where it is.
    """

    _caller: ModuleCaller | None = None

    def __init__(
        self,
        potential: nn.Module,
        *,
        dtype: torch.dtype = torch.float64,
        device: torch.device | str | None = None,
    ) -> None:
        if _FAILURE is not None:
            raise ImportError(
                f"TorchSim cannot be imported ({_FAILURE}); run: pip install {_REQUIREMENTS}"
            ) from _FAILURE
        super().__init__()
        require_type("potential", potential, nn.Module, "a Potential, as ts.load gives")
        require_energy_module("potential", potential)
        require_real_dtype(dtype)
        self.potential = potential if device is None else potential.to(device)
        self._device, self._dtype = device_of(self.potential), dtype
        self._compute_forces = self._compute_stress = True

    @torch.no_grad()
    def forward(self, state: Any, **kwargs: Any) -> dict[str, Tensor]:
        """`energy` [S] in eV, `forces` [N, 3] in eV/Angstrom, and `stress` [S, 3, 3] in eV/Angstrom^3.

        Args:
            state: a `SimState`, or a dict of its fields.
            kwargs: what TorchSim passes to other models; ignored.
        """
        names = "positions", "atomic_numbers", "cell", "pbc", "system_idx"
        fields = (
            state if isinstance(state, Mapping) else {name: getattr(state, name) for name in names}
        )
        positions = fields["positions"].double()
        # TorchSim has the lattice vectors in columns, and one `pbc` for the batch.
        pbc = torch.as_tensor(fields["pbc"], device=positions.device).expand(3)
        structures = complete_structures(
            positions, fields["atomic_numbers"], fields["cell"].mT, pbc, fields.get("system_idx")
        )
        if self._caller is None or self._caller.module is not self.potential:
            self._caller = ModuleCaller(self.potential, self._dtype)
        with evaluating(self.potential):
            outputs = self._caller.predict(structures)
        wanted = ("energy", "forces", "stress")
        return {name: outputs[name].to(self._dtype) for name in wanted if name in outputs}
