"""`export`, which writes a potential for an MD engine."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from types import ModuleType

import torch
from torch import nn

from .._common.arguments import require_finite
from .._common.atomic_write import atomic_path, require_place_for
from .._common.errors import one_line
from .._common.paths import FilePath
from .._descriptors.base import Descriptor
from .._descriptors.module import copy_of, device_of, uncompiled
from .._formats.endings import ending_of
from .._potentials.energy_model import EnergyModel
from .._potentials.models.base import Model
from .._potentials.potential import Potential
from .aoti import write_package
from .messages import count_hops
from .rehearsal import Rehearsal
from .torchscript import frozen_copy, write_torchscript
from .tracing import Traced

_RULE = (
    "A model that is traced, as all are for a package, may take no branch by the values or sizes of "
    "tensors. TorchScript can compile those, if atomic_energies annotates its argument as ts.Edges."
)
FORMATS = ("torchscript", "aoti", "metatomic")


def ending_of_format(format: str) -> str:
    """The ending that a file of this format has."""
    return ending_of("compiled" if format == "aoti" else "exported", "whole")


def _require_exportable(module: object) -> None:
    name = type(module).__name__
    if isinstance(module, EnergyModel):
        return
    if hasattr(module, "format_version"):
        raise TypeError(
            "potential is an exported model; export the Potential that it was made from"
        )
    if isinstance(module, nn.Module) and not isinstance(module, Descriptor | Model):
        raise TypeError(
            f"potential must be a Potential or an EnergyModel. {name} lacks what an MD engine "
            "needs: elements, a cutoff and atomic_energies(edges), the energy of each atom from "
            "its neighbours. Subclass ts.EnergyModel and write that method. A model with a step "
            "over the whole structure cannot be split among processes; run it with ts.Calculator"
        )
    raise TypeError(f"potential must be a Potential or an EnergyModel, got {name}")


def _require_finite_numbers(model: EnergyModel, path: FilePath) -> None:
    require_finite(dict(model.named_parameters()), path)
    if isinstance(model, Potential):
        # A buffer of a user's own may be a mask of infinities.
        is_ours = isinstance(model.model, Model)
        state = model.state_dict()
        require_finite({k: state[k] for k in state if is_ours or not k.startswith("model.")}, path)


def _metatomic() -> ModuleType:
    try:
        from . import metatomic
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"the metatomic format needs {error.name}; run: pip install metatomic-torch metatomic-ase"
        ) from error
    return metatomic


def _require_exportable_to(format: str, path: FilePath, device: torch.device) -> None:
    """What can be known before the slow steps."""
    require_place_for(Path(path))
    if format == "metatomic":
        _metatomic()
    if format == "aoti" and device.type not in ("cpu", "cuda"):
        raise ValueError(f"a package is compiled for cpu or cuda, not for {device.type}")


@torch.inference_mode(False)
@torch.no_grad()
def _write_checked(model: EnergyModel, path: Path, hops: int) -> EnergyModel:
    """Writes the first form of a frozen model that gives its numbers, and returns that form."""
    rehearsal, is_package = Rehearsal(model), path.suffix == ".pt2"
    forms: dict[str, Callable[[], EnergyModel]] = {"Compiled": lambda: copy_of(model)}
    if is_package:
        forms = {"Traced" if model.has_users_code() else "Compiled": lambda: model}
    elif not isinstance(model, Potential):
        forms["Traced"] = lambda: Traced(copy_of(model), with_gradient=False)
    causes: list[str] = []
    for name, make in forms.items():
        try:
            form = make()
            (write_package if is_package else write_torchscript)(form, path, hops)
            rehearsal.require_same(path)
        except Exception as error:  # torch's compilers raise many kinds
            if isinstance(error, OSError) and error.errno:  # of the disk, and not of the model
                raise
            causes.insert(0, f"{name}: {one_line(error)}.")
            failure = error
        else:
            return form
    raise ValueError(f"the model cannot be exported. {' '.join(causes)}\n{_RULE}") from failure


def export(potential: EnergyModel, path: FilePath, format: str = "torchscript") -> None:
    """Writes a potential as one file for an MD engine.

    A new process first runs the file on a lone atom, a dense cluster and a batch. If it does not
    give the model's numbers, nothing is written.

    Args:
        potential: a `Potential`, or an `EnergyModel` of your own that torch can script or trace.
        path: the file to write; its name ends in `.pt`, or in `.pt2` for "aoti".
        format: "torchscript" or "aoti" for `pair_style torchsnap` and C++ programs. The second is
            an AOTInductor package, compiled for the potential's device. "metatomic" also
            puts the op library into a folder `extensions` beside the file.

    Example:
        >>> snap = ts.SNAPDescriptor(["W"], rcutfac=4.7, twojmax=4)
        >>> potential = ts.Potential(snap, ts.models.MLP(snap))
        >>> ts.export(potential, "model.pt")  # in LAMMPS: pair_coeff * * model.pt W
    """
    if format not in FORMATS:
        raise ValueError(f"format must be one of {FORMATS}, got {format!r}")
    if not str(path).endswith(ending_of_format(format)):
        raise ValueError(f"{path}: a model for {format} must end in {ending_of_format(format)}")
    potential = uncompiled(potential)
    _require_exportable(potential)
    _require_finite_numbers(potential, path)
    _require_exportable_to(format, path, device_of(potential))
    frozen = frozen_copy(potential)
    if frozen.has_users_code():
        frozen.require_independent_atoms(torch.empty(0, dtype=torch.float64))
    hops = count_hops(frozen)
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder, f"model{ending_of_format(format)}")
        is_package = format == "aoti"
        checked = _write_checked(
            frozen.to(device_of(potential)) if is_package else frozen, draft, hops
        )
        if format == "metatomic":
            _metatomic().export_metatomic(checked, path, hops)
        else:
            with atomic_path(path) as scratch:
                shutil.copyfile(draft, scratch)
