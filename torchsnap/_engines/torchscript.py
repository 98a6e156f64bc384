"""A model as one TorchScript file for MD engines."""

import contextlib
import io
import json
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import torch
from ase.data import atomic_numbers
from torch import Tensor, nn

from .._common.errors import FormatError
from .._common.paths import FilePath
from .._common.torch_versions import load_script, save_script, script
from .._descriptors.module import StoredModule, copy_of
from .._descriptors.snap.descriptor import SNAPDescriptor
from .._potentials.energy_model import EnergyModel
from .._potentials.potential import Potential
from .._version import __version__

FORMAT_VERSION = 3
HEADER = "torchsnap.json"


class ExportedModel(nn.Module):
    """The interface that engines rely on; docs/reference/exported-models.md describes it."""

    elements: list[str]
    atomic_numbers: list[int]

    def __init__(self, potential: EnergyModel, hops: int) -> None:
        super().__init__()
        self.potential = potential
        self.format_version = FORMAT_VERSION
        self.hops = hops
        self.elements = list(potential.elements)
        self.atomic_numbers = [atomic_numbers[symbol] for symbol in potential.elements]
        self.cutoff = potential.cutoff
        self.units = "metal"
        self.length_unit = "Angstrom"
        self.energy_unit = "eV"

    def forward(
        self,
        positions: Tensor,
        numbers: Tensor,
        cell: Tensor | None = None,
        pbc: Tensor | None = None,
        batch: Tensor | None = None,
    ) -> dict[str, Tensor]:
        return self.potential(positions, numbers, cell, pbc, batch)

    @torch.jit.export
    def from_edges(
        self, vectors: Tensor, edge_index: Tensor, numbers: Tensor, centres: int | None = None
    ) -> dict[str, Tensor]:
        return self.potential.from_edges(vectors, edge_index, numbers, centres)

    @torch.jit.export
    def from_list(
        self,
        positions: Tensor,
        numbers: Tensor,
        offsets: Tensor,
        neighbors: Tensor,
        single: bool = False,
    ) -> tuple[Tensor, Tensor, Tensor]:
        return self.potential.from_list(positions, numbers, offsets, neighbors, single)

    @torch.jit.export
    def has_grade(self) -> bool:
        return self.potential.has_grade()


class ExportedPotential(ExportedModel):
    """With what a fit adds to a `Potential`."""

    if TYPE_CHECKING:
        potential: Potential

    @torch.jit.export
    def uncertainty(
        self,
        positions: Tensor,
        numbers: Tensor,
        cell: Tensor | None = None,
        pbc: Tensor | None = None,
        batch: Tensor | None = None,
    ) -> Tensor:
        return self.potential.uncertainty(positions, numbers, cell, pbc, batch)

    @torch.jit.export
    def grade(
        self,
        positions: Tensor,
        numbers: Tensor,
        cell: Tensor | None = None,
        pbc: Tensor | None = None,
        batch: Tensor | None = None,
    ) -> Tensor:
        return self.potential.grade(positions, numbers, cell, pbc, batch)

    @torch.jit.export
    def grade_from_list(
        self, positions: Tensor, numbers: Tensor, offsets: Tensor, neighbors: Tensor
    ) -> Tensor:
        return self.potential.grade_from_list(positions, numbers, offsets, neighbors)


@contextlib.contextmanager
def quiet_deprecation() -> Iterator[None]:
    """torch deprecates TorchScript, but the engines need it, and a user can do nothing about that."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=r".*torch\.jit\.")
        yield


def frozen_copy(model: EnergyModel) -> EnergyModel:
    """A copy on the CPU, for inference only."""
    with torch.inference_mode(False):
        frozen = copy_of(model).cpu().eval().requires_grad_(False)
        if isinstance(frozen, Potential):
            frozen.descriptor = frozen.descriptor.for_inference()
    for part in frozen.modules():
        if isinstance(part, SNAPDescriptor):
            part.settle()
        if isinstance(part, StoredModule):
            part.tables_to_buffers()
    return frozen


def write_torchscript(model: EnergyModel, path: Path, hops: int) -> None:
    """Writes a frozen model."""
    interface = ExportedPotential if isinstance(model, Potential) else ExportedModel
    exported = interface(model, hops).eval()
    names = ("format_version", "elements", "atomic_numbers", "cutoff", "units", "hops")
    header = {"torchsnap_version": __version__, **{name: getattr(exported, name) for name in names}}
    # In memory first, so that a full disk is an ordinary OSError.
    content = io.BytesIO()
    with quiet_deprecation():
        save_script(script(exported), content, _extra_files={HEADER: json.dumps(header)})
    path.write_bytes(content.getvalue())


def load_exported(path: FilePath) -> torch.jit.ScriptModule:
    """Reads the file, which runs the TorchScript in it."""
    try:
        with zipfile.ZipFile(path) as archive:
            name = next(name for name in archive.namelist() if name.endswith(f"extra/{HEADER}"))
            version = int(json.loads(archive.read(name))["format_version"])
    except (zipfile.BadZipFile, StopIteration, ValueError, KeyError) as error:
        raise FormatError(
            f"{path}: this is no model from torchsnap export, or a damaged one"
        ) from error
    if version > FORMAT_VERSION:
        raise FormatError(f"{path}: format version {version} needs a newer torchsnap")
    # Autograd gives a user's network its forces, and cannot use weights made in inference mode.
    with quiet_deprecation(), torch.inference_mode(False):
        try:
            return load_script(str(path), map_location="cpu")
        except RuntimeError as error:
            raise FormatError(f"{path}: torch cannot load the model: {error}") from error
