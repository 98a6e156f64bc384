"""`load` and `save`, which choose a format by the file's name."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from .._ace.descriptor import ACEDescriptor
from .._arguments import require_type
from .._descriptor import Descriptor
from .._formats.snap_settings import format_settings, pair_up
from .._formats.text import FilePath, FormatError
from .._formats.yace import format_yace
from .._potential import Potential
from .._snap import SNAPDescriptor
from .._writing import write_texts
from . import lammps_in, lammps_out
from .checkpoint import load_checkpoint, save_checkpoint
from .torchscript import load_exported

FIT_CHECKPOINT = "potential.npz"

# The ending, the writer, and whether an include file goes with the others.
_WRITERS = (
    (".snap", lammps_out.snap_texts, True),
    (".snapcoeff", lammps_out.snap_texts, False),
    (".snapparam", lammps_out.snap_texts, False),
    (".mliap", lammps_out.mliap_texts, True),
    (".mliap.model", lammps_out.mliap_texts, False),
    (".mliap.descriptor", lammps_out.mliap_texts, False),
    (".pace", lammps_out.pace_texts, True),
    (".yace", lammps_out.pace_texts, False),
)


def load(
    path: FilePath, other: FilePath | None = None, *, elements: Iterable[str] | None = None
) -> Any:
    """Reads a `Potential`. No code in the file is run, except for an exported `.pt`.

    Args:
        path: a `.snap`, `.mliap`, `.pace` or `.mod` include file; a `.snapcoeff` or
            `.mliap.model`; a `.yace` or `.ace`; a checkpoint (`.npz`) or the folder of a fit; or
            an exported `.pt`, which comes back as a TorchScript module. A checkpoint of a
            descriptor alone gives that descriptor.
        other: the `.snapparam` or `.mliap.descriptor`, if its stem differs.
        elements: chemical symbols for the file's elements, in its order, if its names are not.
    """
    path = Path(path) / FIT_CHECKPOINT if Path(path).is_dir() else Path(path)
    if not path.is_file():
        raise FileNotFoundError(f"{path}: there is no such file")
    if pair := pair_up(path, other, (".snapcoeff", ".snapparam")):
        return lammps_in.load_snap(*pair, elements)[0]
    if pair := pair_up(path, other, (".model", ".descriptor")):
        return lammps_in.load_mliap(*pair, elements)[0]
    if other is not None:
        raise FormatError(f"{path}: of two files, one must be a .snapcoeff or a .mliap.model")
    ending = path.suffix.lower()
    if ending in (".yace", ".ace", ".yaml"):
        return lammps_in.load_pace(path, elements)[0]
    if ending in (".snap", ".mliap", ".pace", ".mod"):
        return lammps_in.load_include(path, elements)
    if ending in (".npz", ".pt"):
        if elements is not None:
            raise ValueError(f"elements does not apply to a {ending} file, which has its own")
        return load_checkpoint(path) if ending == ".npz" else load_exported(path)
    endings = ", ".join([*(writer[0] for writer in _WRITERS), ".mod", ".ace", ".npz", ".pt"])
    raise FormatError(f"{path}: unknown kind of potential file; known endings are {endings}")


def load_descriptor(path: FilePath) -> Descriptor:
    """The descriptor of any file that has one."""
    name = str(path).lower()
    if name.endswith((".yace", ".ace")):
        return ACEDescriptor.from_file(path)
    if name.endswith((".descriptor", ".snapparam", ".snapcoeff")):
        return SNAPDescriptor.from_file(path)
    loaded = load(path)
    if not isinstance(loaded, Potential | Descriptor):
        raise FormatError(f"{path}: an exported model does not give its descriptor back")
    return loaded.descriptor if isinstance(loaded, Potential) else loaded


def _descriptor_text(descriptor: Descriptor, path: Path) -> str:
    if isinstance(descriptor, ACEDescriptor) and path.suffix == ".yace":
        return format_yace(descriptor._model)
    if isinstance(descriptor, SNAPDescriptor) and path.suffix == ".descriptor":
        if descriptor.quadraticflag:
            raise ValueError("a .mliap.descriptor has no form for quadraticflag")
        return format_settings(descriptor._settings(), mliap=True)
    raise ValueError(
        f"{path}: a descriptor is saved as .npz, or as .mliap.descriptor (SNAP) or .yace (ACE)"
    )


def save(module: Potential | Descriptor, path: FilePath) -> list[Path]:
    """Writes a potential or a descriptor in the format that the name asks for; returns the files.

    - `.npz`: torchsnap's checkpoint, which holds everything but a model class of your own.
    - `.snap`, `.mliap`, `.pace`: a LAMMPS include file, with the ZBL term, and the files it names.
    - `.snapcoeff`, `.mliap.model`, `.yace`: those files alone. A potential with a ZBL term gets its
      include file too, since that is the only place for the term.
    - `.mliap.descriptor`, `.yace`: a descriptor.
    """
    require_type("module", module, Potential | Descriptor, "a Potential or a descriptor")
    path = Path(path)
    for name, tensor in module.state_dict().items():
        if not tensor.isfinite().all():
            raise ValueError(f"{name} has a NaN or infinite value, so nothing was written")
    if path.suffix == ".npz":
        save_checkpoint(module, path)
        return [path]
    if isinstance(module, Descriptor):
        return write_texts({path: _descriptor_text(module, path)})
    for ending, writer, include in _WRITERS:
        if path.name.endswith(ending):
            return write_texts(
                writer(module, str(path).removesuffix(ending), include or module.zbl is not None)
            )
    endings = ", ".join(writer[0] for writer in _WRITERS)
    raise ValueError(f"{path}: the name must end in .npz, {endings}; ts.export writes TorchScript")
