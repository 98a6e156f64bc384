"""`export`, which writes a potential for an MD engine."""

from __future__ import annotations

import torch
from torch import nn

from .._common.arguments import require_finite
from .._common.paths import FilePath
from .._descriptors.base import Descriptor
from .._descriptors.module import uncompiled
from .._formats.endings import ending_of
from .._potentials.energy_model import EnergyModel
from .._potentials.models.base import Model
from .._potentials.potential import Potential
from .aoti import export_aoti
from .messages import count_hops
from .torchscript import export_torchscript, frozen_copy

FORMATS = ("torchscript", "aoti", "metatomic")


def ending_of_format(format: str) -> str:
    """The ending that a file of this format has."""
    return ending_of("compiled" if format == "aoti" else "exported", "whole")


def _require_exportable(module: object) -> None:
    name = type(module).__name__
    if isinstance(module, EnergyModel):
        if not isinstance(module, Potential) and type(module).forward is not EnergyModel.forward:
            raise TypeError(
                f"{name} has a forward of its own, which an MD engine would not call. Put all of "
                "the energy into atomic_energies(edges)"
            )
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


def export(potential: EnergyModel, path: FilePath, format: str = "torchscript") -> None:
    """Writes a potential as one file for an MD engine.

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
    on_trial = potential
    if potential.has_users_code():
        on_trial = frozen_copy(potential)
        on_trial.require_independent_atoms(torch.empty(0, dtype=torch.float64))
    hops = count_hops(on_trial)
    if format != "metatomic":
        (export_aoti if format == "aoti" else export_torchscript)(potential, path, hops)
        return
    try:
        from .metatomic import export_metatomic
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"the metatomic format needs {error.name}; run: pip install metatomic-torch metatomic-ase"
        ) from error
    export_metatomic(potential, path, hops)
