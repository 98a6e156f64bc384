"""Potentials from LAMMPS's files."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

import torch

from .._common.errors import blamed_on
from .._common.paths import FilePath
from .._descriptors import quadratic
from .._descriptors.snap.descriptor import SNAPDescriptor
from .._formats.lammps import snap_settings
from .._formats.lammps.pair_commands import MODEL_STYLES, PairSetup, find_file, read_pair_setup
from .._formats.lammps.snap_coefficients import read_mliap_model
from .._formats.pace.read import read_ace_spec
from .._formats.text import Line, read_lines
from .._potentials.models.network import MLP
from .._potentials.models.polynomial import Linear, Quadratic
from .._potentials.pace_files import potential_of_spec
from .._potentials.potential import Potential
from .._potentials.zbl import ZBL

Symbols = Iterable[str] | None
# The potential, and the files' own names of its elements.
Loaded = tuple[Potential, list[str]]


def _descriptor(settings: snap_settings.SnapSettings) -> SNAPDescriptor:
    with settings.blame():
        return SNAPDescriptor(**settings.arguments)


def _polynomial(
    descriptor: SNAPDescriptor,
    coefficients: list[list[float]],
    header: Line,
    is_quadratic: bool | None,
) -> Potential:
    count, features = len(coefficients[0]), descriptor.num_features
    counts = {False: 1 + features, True: 1 + quadratic.expanded_count(features)}
    allowed = list(counts.values()) if is_quadratic is None else [counts[is_quadratic]]
    if count not in allowed:
        raise header.error(
            f"there are {count} coefficients, but the descriptor needs {' or '.join(map(str, allowed))}"
        )
    model = (Linear if count == counts[False] else Quadratic)(descriptor)
    model.load_file_order(torch.tensor(coefficients, dtype=torch.float64))
    return Potential(descriptor, model)


def load_snap(coefficient_path: FilePath, parameter_path: FilePath, elements: Symbols) -> Loaded:
    """`pair_style snap`."""
    settings, coefficients, header = snap_settings.read_snap_pair(
        coefficient_path, parameter_path, elements
    )
    quadraticflag = settings.arguments.pop("quadraticflag", 0)
    if quadraticflag not in (0, 1):
        raise settings.lines["quadraticflag"].error(
            f"quadraticflag must be 0 or 1, got {quadraticflag}"
        )
    potential = _polynomial(_descriptor(settings), coefficients, header, bool(quadraticflag))
    return potential, settings.names


def load_mliap(model_path: FilePath, descriptor_path: FilePath, elements: Symbols) -> Loaded:
    """`pair_style mliap` with a linear, quadratic or nn model."""
    settings = snap_settings.read_mliap_descriptor(descriptor_path, elements)
    descriptor = _descriptor(settings)
    file, header = read_mliap_model(model_path)
    if len(file.parameters) != len(descriptor.elements):
        raise header.error(
            f"the model has {len(file.parameters)} elements, the descriptor {len(descriptor.elements)}"
        )
    if not file.layers:
        return _polynomial(descriptor, file.parameters, header, None), settings.names
    if len(file.offsets[0]) != descriptor.num_features:
        raise header.error(
            f"the network has {len(file.offsets[0])} inputs, the descriptor {descriptor.num_features} features"
        )
    activations, widths = zip(*file.layers, strict=True)
    with blamed_on(str(model_path)), torch.random.fork_rng(devices=[]):
        network = MLP(descriptor, hidden=widths[:-1], activation=activations)
    network.load_file_order(torch.tensor(file.parameters, dtype=torch.float64))
    network.offset.copy_(network.offset.new_tensor(file.offsets))
    network.scale.copy_(network.scale.new_tensor(file.scales))
    return Potential(descriptor, network), settings.names


def load_pace(path: FilePath, elements: Symbols, trainable: bool) -> Loaded:
    """`pair_style pace`."""
    spec = read_ace_spec(path, elements)
    with blamed_on(str(path)):
        return potential_of_spec(spec, trainable), spec.elements


def zbl_of(setup: PairSetup, elements: list[str], types: list[str]) -> ZBL | None:
    """The ZBL term of some pair commands, whose atom types are the elements `types`."""
    if "zbl" not in setup.styles:
        return None
    with blamed_on(f"{setup.line.source}, line {setup.line.number}"):
        return ZBL(elements, *setup.zbl_range(), setup.zbl_charges(types))


def _mliap_files(setup: PairSetup) -> tuple[str, str]:
    words = setup.styles["mliap"]
    parts = {words[i].lower(): words[i + 1 : i + 3] for i in range(0, len(words) - 2, 3)}
    if len(words) != 6 or set(parts) != {"model", "descriptor"}:
        raise setup.line.error("expected: mliap model KIND FILE descriptor sna FILE")
    for part, known in (("model", ("linear", "quadratic", "nn")), ("descriptor", ("sna",))):
        if parts[part][0].lower() not in known:
            raise setup.line.error(
                f"the mliap {part} '{parts[part][0]}' is not supported; known are {', '.join(known)}"
            )
    return parts["model"][1], parts["descriptor"][1]


def load_include(path: FilePath, elements: Symbols, trainable: bool) -> Potential:
    """A file of `pair_style` and `pair_coeff` commands, with its ZBL overlay."""
    setup = read_pair_setup(read_lines(path))
    styles = [style for style in MODEL_STYLES if style in setup.styles]
    if len(styles) != 1:
        raise setup.line.error(f"expected exactly one of the styles {', '.join(MODEL_STYLES)}")
    line, folder = setup.coefficients[styles[0]][-1], Path(path).parent
    count = {"snap": 2, "pace": 1, "mliap": 0}[styles[0]]
    line.word(2 + count, "the element of type 1")
    files, types = line.words[2 : 2 + count], line.words[2 + count :]
    if styles[0] == "mliap":
        model, descriptor = (find_file(name, setup.line, folder) for name in _mliap_files(setup))
        potential, names = load_mliap(model, descriptor, elements)
    elif styles[0] == "snap":
        potential, names = load_snap(
            find_file(files[0], line, folder), find_file(files[1], line, folder), elements
        )
    else:
        potential, names = load_pace(find_file(files[0], line, folder), elements, trainable)

    symbols = {name.lower(): symbol for name, symbol in zip(names, potential.elements, strict=True)}
    for name in types:
        if name.lower() not in symbols:
            raise line.error(
                f"the type '{name[:40]}' is not one of the potential's elements {names}"
            )
    potential.zbl = zbl_of(setup, potential.elements, [symbols[name.lower()] for name in types])
    return potential
