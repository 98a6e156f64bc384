"""What an input file asks for: its descriptor, data, solver and outputs."""

from __future__ import annotations

import re
import warnings
from dataclasses import dataclass
from pathlib import Path

from ..._common.paths import FilePath
from ..lammps.pair_commands import PairSetup, read_pair_setup
from ..text import Line
from .descriptors import Ace, Bispectrum, read_ace, read_bispectrum
from .groups import DataSettings, read_data_settings
from .sections import Sections, integers, is_on

_SOLVERS = ("svd", "ridge", "anl", "pytorch")
_OTHER_SOLVERS = "lasso|ard|jax|network|custom|ridge|pytorch"  # sections without their solver
_ARRAYS = {"descriptors": "Descriptors.npy", "truth": "Truth-Ref.npy", "weights": "Weights.npy"}


@dataclass
class Network:
    """`[PYTORCH]`."""

    hidden: list[int]
    learning_rate: float
    epochs: int
    batch_size: int
    is_shared: bool  # by all elements
    weights: tuple[float, float] | None  # of energy and forces, in place of the groups'
    training_fraction: float | None
    output_file: str


@dataclass
class Solver:
    """`penalty` is on the squares of all coefficients, with the columns as they are."""

    name: str
    penalty: float = 0.0
    transposed: bool = False  # whether A and b are first multiplied by the transpose of A
    samples: int = 0  # of ANL's posterior
    network: Network | None = None


@dataclass
class FitsnapInput:
    """`arrays` has the file of each of the arrays that are to be saved."""

    path: Path
    descriptor: Bispectrum | Ace
    uses: tuple[bool, ...]  # energy, force, stress
    solver: Solver
    reference: PairSetup | None
    data: DataSettings
    only_test: bool
    potential_name: str
    metrics_name: str
    arrays: dict[str, str]


def _file_name(sections: Sections, section: str, key: str, default: str) -> str:
    """A name within the fit's folder, which LAMMPS can read."""
    name = Path(sections.line(section, key, default).word(1, key)).name
    return re.sub(r"[^\w.+-]|^\.", "_", name, flags=re.ASCII) or default


def _read_network(sections: Sections) -> Network:
    layers = sections.line("pytorch", "layer_sizes", "num_desc 512 512 1")
    widths = integers(Line(layers.source, layers.number, [layers.words[0], *layers.words[2:]]), 1)
    if widths[-1] != 1:
        raise layers.error("the last of layer_sizes must be 1")
    energy, force, fraction = (
        sections.take("pytorch", key)
        for key in ("energy_weight", "force_weight", "training_fraction")
    )
    if (given := energy or force) and not (energy and force):
        raise given.error("energy_weight and force_weight go together")
    for line in filter(None, (energy, force, fraction)):
        if line.real(1, line.words[0]) < 0:
            raise line.error(f"{line.words[0]} must not be negative")
    sections.refuse(
        "pytorch", "save_state_input", "FitSNAP's state is a pickle, which is never loaded"
    )
    sections.take_rest(
        "pytorch", r"save_\w+|num_elements|shuffle_flag|manual_seed_flag|dtype_setting|silence_\w+"
    )
    return Network(
        widths[:-1],
        sections.real("pytorch", "learning_rate", 0.01),
        sections.integer("pytorch", "num_epochs", 10, 1),
        sections.integer("pytorch", "batch_size", 4, 1),
        sections.choice("pytorch", "multi_element_option", ("1", "2"), "FitSNAP has 1 and 2")
        == "1",
        (energy.real(1, "the weight"), force.real(1, "the weight")) if energy and force else None,
        fraction.real(1, "the fraction") if fraction else None,
        _file_name(sections, "pytorch", "output_file", "FitTorch_Pytorch.pt"),
    )


def _read_solver(sections: Sections) -> Solver:
    solver = Solver(
        sections.choice("solver", "solver", _SOLVERS, "torchsnap has SVD, RIDGE, ANL and PYTORCH")
    )
    transposed = [
        sections.flag(section, "apply_transpose", False) for section in ("solver", "extras")
    ]
    solver.transposed = any(transposed)
    nugget = sections.real("solver", "cov_nugget", 0)
    samples = sections.integer("solver", "nsam", 0)
    if solver.name == "ridge":
        solver.penalty = sections.real("ridge", "alpha", 1e-8)
    elif solver.name == "anl":
        solver.penalty, solver.samples = nugget, samples
    elif solver.name == "pytorch":
        solver.network = _read_network(sections)
    if solver.penalty < 0:
        raise ValueError(f"{sections.path}: alpha and cov_nugget must not be negative")
    sections.take_rest(
        "solver",
        r"compute_testerrs|detailed_errors|multinode_testing|norm(ratio|alweight)|(mcmc|merr)_\w+",
    )
    for section in _OTHER_SOLVERS.split("|"):
        sections.take_rest(section)
    return solver


def _read_reference(sections: Sections) -> PairSetup | None:
    sections.choice("reference", "units", ("metal",), "torchsnap works in eV and Angstrom")
    sections.choice(
        "reference",
        "atom_style",
        ("atomic",),
        "of LAMMPS's pair styles only zbl can be the reference",
    )
    lines = sections.take_rest("reference", "pair_style") + sections.take_rest(
        "reference", "pair_coeff.*"
    )
    sections.take_rest("reference")
    commands = [
        Line(line.source, line.number, [line.words[0][:10], *line.words[1:]]) for line in lines
    ]
    setup = read_pair_setup(commands) if commands else None
    if setup is not None and (others := set(setup.styles) - {"zbl", "zero"}):
        raise setup.line.error(
            f"the reference style {others.pop()} is not supported; only zbl and zero are"
        )
    return setup


def _read_arrays(sections: Sections) -> dict[str, str]:
    names = {kind: _file_name(sections, "outfile", kind, name) for kind, name in _ARRAYS.items()}
    arrays = {
        kind: name for kind, name in names.items() if sections.flag("extras", f"dump_{kind}", False)
    }
    for line in sections.take_rest("extras", r"dump_\w+"):
        if is_on(line):
            warnings.warn(
                f"{line.source}, line {line.number}: the file of {line.words[0]} is not written; "
                "torchsnap evaluate gives each structure's predictions",
                stacklevel=2,
            )
    return arrays


def read_fitsnap_input(path: FilePath) -> FitsnapInput:
    """Reads an input file. A setting that would change the result and is unsupported is refused."""
    sections = Sections(path)
    calculator = sections.choice(
        "calculator", "calculator", ("lammpssnap", "lammpspace"), "it is neither SNAP nor ACE"
    )
    sections.refuse("calculator", "per_atom_scalar", "torchsnap fits energies, forces and stress")
    sections.choice("outfile", "output_style", ("snap", "pace"), "it is neither SNAP nor ACE")
    result = FitsnapInput(
        Path(path),
        solver=_read_solver(sections),
        descriptor=read_ace(sections) if calculator == "lammpspace" else read_bispectrum(sections),
        uses=tuple(sections.flag("calculator", key, True) for key in ("energy", "force", "stress")),
        reference=_read_reference(sections),
        data=read_data_settings(sections),
        only_test=sections.flag("extras", "only_test", False),
        potential_name=_file_name(sections, "outfile", "potential", "fitsnap_potential"),
        metrics_name=_file_name(sections, "outfile", "metrics", "fitsnap_metrics.md"),
        arrays=_read_arrays(sections),
    )
    # These choose FitSNAP's own reports, resources and layouts.
    sections.take_rest("calculator", "nonlinear|per_atom_energy")
    sections.take_rest(
        "outfile", "metrics_style|configs|peratom|perconfig|dataframe|detailed_errors"
    )
    sections.take_rest("extras", "multinode_testing")
    sections.take_rest("memory")
    sections.refuse_rest()
    return result
