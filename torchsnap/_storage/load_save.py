"""`load` and `save`, which choose a format by the file's name."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

import torch

from .._common.arguments import flag, require_finite, require_type
from .._common.atomic_write import recover, write_texts
from .._common.errors import FormatError
from .._common.paths import FilePath
from .._descriptors.ace.descriptor import ACEDescriptor
from .._descriptors.base import Descriptor
from .._descriptors.snap.descriptor import SNAPDescriptor
from .._engines.aoti import CompiledPotential
from .._engines.torchscript import load_exported
from .._formats.endings import FILE_TYPES, FileType, coefficients_and_settings, ending_of, file_type
from .._formats.lammps.pair_commands import is_our_include
from .._formats.lammps.snap_settings import format_settings
from .._formats.pace.yace import format_yace
from .._potentials.energy_model import EnergyModel
from .._potentials.potential import Potential
from . import from_lammps, to_lammps
from .checkpoint import load_checkpoint, save_checkpoint

FIT_CHECKPOINT = "potential.npz"

_WRITERS = {
    "snap": to_lammps.snap_texts,
    "mliap": to_lammps.mliap_texts,
    "pace": to_lammps.pace_texts,
}


def load(
    path: FilePath,
    other: FilePath | None = None,
    *,
    elements: Iterable[str] | None = None,
    trainable: bool = False,
) -> Potential | Descriptor | torch.jit.ScriptModule | CompiledPotential:
    """Reads a `Potential`. No code in the file is run, except for an exported model.

    Args:
        path: a `.snap`, `.mliap`, `.pace` or `.mod` include file; a `.snapcoeff` or
            `.mliap.model`; a `.yace` or `.ace`; a checkpoint (`.npz`) or the folder of a fit; or
            an exported `.pt` or `.pt2`.
        other: the `.snapparam` or `.mliap.descriptor`, if its stem differs.
        elements: chemical symbols for the file's elements, in its order, if its names are not.
        trainable: for an ACE potential from PACE's files, makes its radial functions and all its
            coefficients parameters. Without this, a nonlinear one has none, and is faster.

    Returns:
        A `Potential`. Two kinds of file give something else: an exported model is a module that is
        called like a potential, and the checkpoint of a descriptor alone is that descriptor.

    Example:
        >>> snap = ts.SNAPDescriptor(["W"], rcutfac=4.7, twojmax=4)
        >>> potential = ts.Potential(snap, ts.models.MLP(snap))
        >>> files = ts.save(potential, "tungsten.npz")
        >>> ts.load("tungsten.npz").elements
        ['W']
    """
    trainable = flag("trainable", trainable)
    path = Path(path) / FIT_CHECKPOINT if Path(path).is_dir() else Path(path)
    recover(path.parent)
    if not path.is_file():
        raise FileNotFoundError(f"{path}: there is no such file")
    known = file_type(path)
    if known is not None and known.role in ("coefficients", "settings"):
        load_pair = from_lammps.load_snap if known.family == "snap" else from_lammps.load_mliap
        return load_pair(*coefficients_and_settings(path, other), elements)[0]
    if other is not None:
        raise FormatError(f"{path}: of two files, one must be a .snapcoeff or a .mliap.model")
    if known is None:
        endings = ", ".join(known.ending for known in FILE_TYPES)
        raise FormatError(f"{path}: unknown kind of potential file; known endings are {endings}")
    if known.role == "include":
        return from_lammps.load_include(path, elements, trainable)
    if known.family == "pace":
        return from_lammps.load_pace(path, elements, trainable)[0]
    if elements is not None:
        raise ValueError(f"elements does not apply to a {known.ending} file, which has its own")
    if known.family == "compiled":
        return CompiledPotential(path)
    return load_checkpoint(path) if known.family == "checkpoint" else load_exported(path)


def load_descriptor(path: FilePath) -> Descriptor:
    """The descriptor of any file that has one."""
    recover(Path(path).parent)
    match file_type(path):
        case FileType(family="pace", role="whole" | "legacy"):
            return ACEDescriptor.from_file(path)
        case FileType(role="settings") | FileType(family="snap", role="coefficients"):
            return SNAPDescriptor.from_file(path)
    loaded = load(path)
    if not isinstance(loaded, Potential | Descriptor):
        raise FormatError(f"{path}: an exported model does not give its descriptor back")
    return loaded.descriptor if isinstance(loaded, Potential) else loaded


def _descriptor_text(descriptor: Descriptor, path: Path) -> str:
    match descriptor, file_type(path):
        case ACEDescriptor() as ace, FileType(family="pace", role="whole", is_written=True):
            return format_yace(ace.current_spec())
        case SNAPDescriptor() as snap, FileType(family="mliap", role="settings"):
            if snap.quadraticflag:
                raise ValueError("a .mliap.descriptor has no form for quadraticflag")
            return format_settings(snap.settings(), mliap=True)
    raise ValueError(
        f"{path}: a descriptor is saved as .npz, or as .mliap.descriptor (SNAP) or .yace (ACE)"
    )


def save(module: Potential | Descriptor, path: FilePath) -> list[Path]:
    """Writes a potential or a descriptor in the format that the name asks for.

    Args:
        module: a `Potential` or a descriptor.
        path: the file. Its ending is one of these:

            - `.npz`: torchsnap's checkpoint, which holds everything but a model class of your own.
            - `.snap`, `.mliap`, `.pace`: a LAMMPS include file, with the ZBL term, and the files
              that it names.
            - `.snapcoeff`, `.mliap.model`, `.yace`: those files alone. A potential with a ZBL term
              gets its include file too, since that is the only place for the term.
            - `.mliap.descriptor`, `.yace`: a descriptor.

    Returns:
        The files that were written.
    """
    if isinstance(module, EnergyModel) and not isinstance(module, Potential):
        raise TypeError(
            f"a checkpoint holds no code, so it cannot hold a {type(module).__name__}. Keep its "
            "parameters with torch.save(model.state_dict(), path), or write it whole with ts.export"
        )
    require_type("module", module, Potential | Descriptor, "a Potential or a descriptor")
    path = Path(path)
    require_finite(module.state_dict(), path)
    known = file_type(path)
    if known is not None and known.family == "checkpoint":
        save_checkpoint(module, path)
        return [path]
    if isinstance(module, Descriptor):
        return write_texts({path: _descriptor_text(module, path)})
    if known is None or not known.is_written or not path.name.endswith(known.ending):
        endings = ", ".join(known.ending for known in FILE_TYPES if known.is_written)
        raise ValueError(
            f"{path}: the name must end in {endings}; ts.export writes models for MD engines"
        )
    assert known.family is not None
    if module.has_users_code():
        raise ValueError(
            f"LAMMPS has no file for a {type(module.model).__name__}, which is code; export it instead"
        )
    if module.pair_term() is not None or module.descriptor.hops():
        raise ValueError(
            "stock LAMMPS has no form for a second layer or a long-range two-body term; save a "
            "checkpoint (.npz), or export the potential for pair_style torchsnap"
        )
    stem = str(path).removesuffix(known.ending)
    # An include file left from an earlier save would give the new files its own ZBL term.
    is_stale = is_our_include(Path(stem + ending_of(known.family, "include")))
    include = known.role == "include" or module.zbl is not None or is_stale
    return write_texts(_WRITERS[known.family](module, stem, include))
