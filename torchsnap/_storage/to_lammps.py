"""Potentials as the text of LAMMPS's files."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._descriptors.ace.descriptor import ACEDescriptor
from .._descriptors.snap.descriptor import SNAPDescriptor
from .._descriptors.snap.stages import momenta
from .._formats.endings import Family, ending_of
from .._formats.lammps.pair_commands import format_include
from .._formats.lammps.snap_coefficients import (
    ACTIVATIONS,
    MliapModel,
    format_mliap_model,
    format_snapcoeff,
)
from .._formats.lammps.snap_settings import format_settings
from .._formats.pace.yace import format_yace
from .._potentials.models.network import MLP
from .._potentials.models.polynomial import Linear, Quadratic
from .._potentials.pace_files import spec_of_potential
from .._potentials.potential import Potential


def _identical_columns(descriptor: SNAPDescriptor) -> np.ndarray:
    """For each chem column, the first column that is identical to it."""
    firsts: dict[tuple[tuple[int, int], ...], int] = {}
    columns = [
        tuple(sorted(zip(triple, block, strict=True)))
        for block in np.ndindex(*[descriptor.num_densities] * 3)
        for triple in momenta(descriptor.twojmax)
    ]
    return np.array([firsts.setdefault(column, index) for index, column in enumerate(columns)])


def _averaged(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Each entry of the last axis replaced by the mean over its group."""
    sums = np.zeros_like(values)
    np.add.at(sums.T, groups, values.T)
    return sums[..., groups] / np.bincount(groups)[groups]


def _polynomial_table(potential: Potential, descriptor: SNAPDescriptor) -> list[list[float]]:
    """LAMMPS's forces are right only if identical chem columns have equal coefficients."""
    model = potential.model
    assert isinstance(model, Linear | Quadratic)
    table = model.in_file_order(list(model.parameters())).detach().cpu().numpy()
    if descriptor.num_densities > 1:
        groups, count = _identical_columns(descriptor), descriptor.kernel_width
        table[:, 1 : 1 + count] = _averaged(table[:, 1 : 1 + count], groups)
        rows, columns = np.triu_indices(count if table.shape[1] > 1 + count else 0)
        for upper in table[:, 1 + count :] if len(rows) else ():
            matrix = np.zeros((count, count))
            matrix[rows, columns] = matrix[columns, rows] = upper
            upper[:] = _averaged(_averaged(matrix, groups).T, groups)[rows, columns]
    return table.tolist()


def _network(model: MLP, descriptor: SNAPDescriptor) -> MliapModel:
    for activation, _ in model.layer_list():
        if activation not in ACTIVATIONS:
            raise ValueError(
                f"LAMMPS's networks have no {activation} activation; export it instead"
            )
    bias, weight, *rest = (parameter.detach().cpu() for parameter in model.parameters())
    offset, scale = model.offset.cpu(), model.scale.cpu()
    if descriptor.num_densities > 1:
        # Averaging needs identical columns to be scaled alike, so the scaling moves into the layer.
        weight = weight / scale.unsqueeze(1)
        bias = bias - (weight * offset.unsqueeze(1)).sum(2)
        weight = torch.from_numpy(_averaged(weight.numpy(), _identical_columns(descriptor)))
        offset, scale = torch.zeros_like(offset), torch.ones_like(scale)
    parameters = model.in_file_order([bias, weight, *rest]).tolist()
    return MliapModel(parameters, model.layer_list(), offset.tolist(), scale.tolist())


def _snap_parts(potential: Potential) -> tuple[SNAPDescriptor, dict[str, Any], str]:
    descriptor, model = potential.descriptor, potential.model
    if not isinstance(descriptor, SNAPDescriptor):
        raise ValueError("an ACE potential is written as .yace or .pace")
    if potential.core is not None:
        raise ValueError("LAMMPS's SNAP files have no core repulsion; export the potential instead")
    if isinstance(model, Linear):
        kind = "quadratic" if descriptor.quadraticflag else "linear"
    elif isinstance(model, Quadratic | MLP) and not descriptor.quadraticflag:
        kind = "nn" if isinstance(model, MLP) else "quadratic"
    else:
        raise ValueError(
            f"LAMMPS has no file for a {type(model).__name__} on this descriptor; export it instead"
        )
    return descriptor, descriptor.settings() | {"quadraticflag": kind == "quadratic"}, kind


def _plain_name(path: Path) -> str:
    """A file name that stays a file name in a LAMMPS script."""
    if not re.fullmatch(r"[\w.+=,@-]+", path.name, re.ASCII):
        raise ValueError(
            f"LAMMPS would not read '{path.name}' as a name; use ASCII letters, digits and . _ + -"
        )
    return path.name


def _include(potential: Potential, style: str, *files: Path, reach: float | None = None) -> str:
    zbl = None if potential.zbl is None else potential.zbl.settings()
    if zbl is not None and any(isinstance(zbl[name], list) for name in ("inner", "outer")):
        raise ValueError(
            "pair_style zbl has one range for all pairs; save a checkpoint (.npz), or export the potential "
            "for pair_style torchsnap"
        )
    return format_include(style, " ".join(map(_plain_name, files)), potential.elements, zbl, reach)


def snap_texts(potential: Potential, stem: str, include: bool) -> dict[Path, str]:
    """The files of `pair_style snap`."""
    descriptor, settings, kind = _snap_parts(potential)
    if kind == "nn":
        raise ValueError("a network has no .snapcoeff form; write .mliap instead")
    table = _polynomial_table(potential, descriptor)
    texts = {
        Path(stem + ending_of("snap", "coefficients")): format_snapcoeff(
            descriptor.elements, settings["radii"], settings["weights"], table
        ),
        Path(stem + ending_of("snap", "settings")): format_settings(settings, mliap=False),
    }
    if include:
        texts[Path(stem + ending_of("snap", "include"))] = _include(potential, "snap", *texts)
    return texts


def mliap_texts(potential: Potential, stem: str, include: bool) -> dict[Path, str]:
    """The files of `pair_style mliap`."""
    descriptor, settings, kind = _snap_parts(potential)
    if isinstance(potential.model, MLP):
        file = _network(potential.model, descriptor)
    else:
        file = MliapModel(_polynomial_table(potential, descriptor))
    model = Path(stem + ending_of("mliap", "coefficients"))
    parameters = Path(stem + ending_of("mliap", "settings"))
    texts = {model: format_mliap_model(file), parameters: format_settings(settings, mliap=True)}
    if include:
        style = f"mliap model {kind} {_plain_name(model)} descriptor sna {_plain_name(parameters)}"
        texts[Path(stem + ending_of("mliap", "include"))] = _include(potential, style)
    return texts


def pace_texts(potential: Potential, stem: str, include: bool) -> dict[Path, str]:
    """The files of `pair_style pace`."""
    if not isinstance(potential.descriptor, ACEDescriptor):
        raise ValueError("a SNAP potential is written as .snap, .snapcoeff, .mliap or .mliap.model")
    spec = spec_of_potential(potential)
    path = Path(stem + ending_of("pace", "whole"))
    texts = {path: format_yace(spec)}
    # LAMMPS lists a pair within one of its two cutoffs, so `pair_style pace` needs a longer list.
    cutoffs = np.array([[bond.rcut for bond in row] for row in spec.bonds])
    reach = None if (cutoffs == cutoffs.T).all() else spec.cutoff
    if include:
        texts[Path(stem + ending_of("pace", "include"))] = _include(
            potential, "pace", path, reach=reach
        )
    elif reach is not None:
        raise ValueError(
            f"{path}: the cutoffs of (A, B) and (B, A) differ, so 'pair_style pace' alone would lose "
            f"neighbours. Save it as {path.with_suffix('.pace').name}, which writes this file too, "
            "and the lines that LAMMPS then needs"
        )
    return texts


def stock_family(potential: Potential) -> Family:
    """The pair style of stock LAMMPS that would run a potential, if any does."""
    if isinstance(potential.descriptor, ACEDescriptor):
        return "pace"
    return "mliap" if isinstance(potential.model, MLP) else "snap"
