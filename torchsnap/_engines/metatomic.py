"""A potential as a metatomic model. Importing this file needs the `metatomic` extra."""

# metatomic checks the signature of `forward` against typing's own spellings.
# ruff: noqa: UP006, UP035, UP045

import json
import os
import shutil
import zipfile
from pathlib import Path
from typing import Dict, List, Optional

import torch
from ase.data import atomic_numbers
from metatensor.torch import Labels, TensorBlock, TensorMap
from metatomic.torch import (
    AtomisticModel,
    ModelCapabilities,
    ModelMetadata,
    ModelOutput,
    NeighborListOptions,
    System,
)
from torch import Tensor, nn

from .._common.atomic_write import atomic_path
from .._common.paths import FilePath
from .._descriptors.neighbors import group_edges
from .._potentials.energy_model import EnergyModel
from .torchscript import quiet_deprecation


class _Wrapper(nn.Module):
    """metatomic hands over pair vectors, and differentiates the energy itself."""

    def __init__(self, potential: EnergyModel) -> None:
        super().__init__()
        self.potential = potential
        self.pairs = NeighborListOptions(cutoff=potential.cutoff, full_list=True, strict=False)

    def requested_neighbor_lists(self) -> list[NeighborListOptions]:
        return [self.pairs]

    def _energies(self, system: System, wanted: Tensor) -> Tensor:
        pairs = system.get_neighbor_list(self.pairs)
        edge_index = pairs.samples.values[:, :2].t().long()
        # An engine's ghost atoms are not selected, and need no work.
        kept = wanted[edge_index[0]].nonzero().squeeze(1)
        vectors = pairs.values.squeeze(-1).index_select(0, kept)
        edge_index = edge_index[:, kept]
        result = self.potential.from_edges(vectors.detach(), edge_index, system.types)
        # The engine will differentiate the energies by the vectors. This term is zero, but its
        # derivative is the gradient that the potential gave, so the kernels need not run again.
        change = (result["gradient"].detach() * (vectors - vectors.detach())).sum(1)
        return result["energies"].detach().index_add(0, edge_index[0], change)

    def forward(
        self,
        systems: List[System],
        outputs: Dict[str, ModelOutput],
        selected_atoms: Optional[Labels] = None,
    ) -> Dict[str, TensorMap]:
        results: dict[str, TensorMap] = {}
        if "energy" not in outputs:
            return results
        per_atom = outputs["energy"].sample_kind == "atom"
        device = systems[0].positions.device
        values: list[Tensor] = []
        samples: list[Tensor] = []
        for index, system in enumerate(systems):
            wanted = torch.full(
                [len(system)], selected_atoms is None, dtype=torch.bool, device=device
            )
            if selected_atoms is not None:
                chosen = selected_atoms.values.long()
                wanted[chosen[chosen[:, 0] == index][:, 1]] = True
            atoms = wanted.nonzero().squeeze(1)
            energies = self._energies(system, wanted).index_select(0, atoms)
            values.append(energies if per_atom else energies.sum().reshape(1))
            if per_atom:
                samples.append(torch.stack([torch.full_like(atoms, index), atoms], 1))
            else:
                samples.append(atoms.new_full([1, 1], index))
        zero = torch.zeros([1, 1], dtype=torch.int32, device=device)
        block = TensorBlock(
            values=torch.cat(values).unsqueeze(1),
            samples=Labels(
                ["system", "atom"] if per_atom else ["system"], torch.cat(samples).int()
            ),
            components=torch.jit.annotate(list[Labels], []),
            properties=Labels(["energy"], zero),
        )
        results["energy"] = TensorMap(Labels(["_"], zero), [block])
        return results


class _MessageWrapper(_Wrapper):
    """metatomic exchanges no values. It widens the halo, so the engine's ghosts are centres too."""

    def _energies(self, system: System, wanted: Tensor) -> Tensor:
        pairs = system.get_neighbor_list(self.pairs)
        vectors, types = pairs.values.squeeze(-1), self.potential.types_of(system.types)
        edge_index = pairs.samples.values[:, :2].t().long()
        graph = group_edges(vectors, edge_index, types, types.size(0), True)
        return self.potential.differentiable_energies(vectors, graph)


def export_metatomic(potential: EnergyModel, path: FilePath, hops: int) -> None:
    """Writes a model that TorchScript compiles, and puts the op library into `extensions` beside it."""
    wrapper = (_MessageWrapper if hops else _Wrapper)(potential).eval()
    capabilities = ModelCapabilities(
        outputs={"energy": ModelOutput(unit="eV", sample_kind="atom")},
        atomic_types=[atomic_numbers[symbol] for symbol in potential.elements],
        interaction_range=potential.cutoff * (hops + 1),
        length_unit="angstrom",
        supported_devices=["cuda", "cpu"],
        dtype="float64",
    )
    with quiet_deprecation(), atomic_path(path) as scratch:
        model = AtomisticModel(wrapper, ModelMetadata(name="torchsnap"), capabilities)
        model.save(os.fspath(scratch))
        _collect_libraries(scratch, Path(path).parent / "extensions")


def _collect_libraries(model: Path, folder: Path) -> None:
    """Copies the libraries that the model names to where an engine looks for them.

    metatomic's own `collect_extensions` empties the folder first, and refuses a library that is
    outside the Python environment, as ours is in a checkout or a cache.
    """
    with zipfile.ZipFile(model) as archive:
        record = next(name for name in archive.namelist() if name.endswith("extra/extensions"))
        places = [entry["path"].lstrip("/") for entry in json.loads(archive.read(record))]
    loaded = {Path(library).resolve().name: library for library in torch.ops.loaded_libraries}
    for target in (folder / place for place in places):
        target.parent.mkdir(parents=True, exist_ok=True)
        with atomic_path(target) as copy:
            shutil.copy(loaded[target.name], copy)
