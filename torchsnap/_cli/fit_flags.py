"""The flags of `torchsnap fit`."""

from __future__ import annotations

import argparse
import inspect
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from .. import models
from ..fitting import Weights, fit_network
from ..fitting._auto.budget import SIZES
from ..fitting._auto.recipe import METHODS, WEIGHTS
from ..fitting._training.network import OPTIMIZERS
from . import options as shared

# The arguments of `fit_network` that have flags. Their defaults are that function's.
TRAINING = {
    "epochs": "the number of passes over the data",
    "batch_size": "the number of structures in a step",
    "learning_rate": "the learning rate at the start",
    "optimizer": f"one of {', '.join(OPTIMIZERS)}",
    "validation": "the fraction of the data that is held back to choose the best epoch",
    "seed": "decides the first weights, the held-back data and the order of the rest",
}
_WITH_AUTO = {
    "epochs": "; --auto chooses",
    "batch_size": "; --auto has --batch-atoms instead",
    "learning_rate": "; --auto chooses",
    "optimizer": "; --auto always uses soap",
    "validation": "; with --auto, a tenth for the method learned and cross-validation for linear",
    "seed": "",
}
_LABEL_UNITS = {"energy": "eV/atom", "forces": "eV/Angstrom", "stress": "eV/Angstrom^3"}


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _default(function: Callable[..., Any], name: str) -> Any:
    return inspect.signature(function).parameters[name].default


# The parser leaves out a flag that was not given, so that one which is given can be told apart.
_DEFAULTS = {
    "size": "medium",
    "model": "linear",
    "ridge": 0.0,
    "hidden": list(_default(models.MLP, "hidden")),
    **{f"{name}_weight": weight for name, weight in vars(Weights()).items()},
    **{name: _default(fit_network, name) for name in TRAINING},
}


def _ridge(text: str) -> float | str:
    return text if text == "cv" else float(text)


def _free_atom(text: str) -> tuple[str, float]:
    symbol, _, energy = text.partition("=")
    try:
        return symbol, float(energy)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected SYMBOL=ENERGY, got '{text}'") from None


def _add_auto(parser: argparse.ArgumentParser) -> None:
    auto = parser.add_argument_group("the automatic fit, which makes a potential for MD")
    auto.add_argument(
        "--auto",
        action="store_true",
        help="choose everything from the data; other flags override that",
    )
    auto.add_argument(
        "--size",
        choices=list(SIZES),
        default=argparse.SUPPRESS,
        help="limits the potential's cost in MD, and the time that the fit takes (default: medium)",
    )
    auto.add_argument(
        "--method",
        choices=METHODS,
        help="linear ACE, solved exactly, which stock LAMMPS runs; or learned radial functions and "
        "a small network (default: linear for one element, and learned for several)",
    )
    auto.add_argument(
        "--batch-atoms",
        type=int,
        metavar="N",
        help="the most atoms in a training step, over all processes; a GPU wants thousands",
    )
    auto.add_argument(
        "--substitution",
        type=int,
        choices=(0, 1),
        help="whether training assumes that metals of similar size act alike in an alloy "
        "(default: a trial fit decides)",
    )
    auto.add_argument(
        "--layers",
        type=int,
        choices=(1, 2),
        help="2 adds a second layer of ACE, which sees twice as far and costs about three times as "
        "much (default: 1, or by trial for --size large)",
    )
    auto.add_argument(
        "--pair-cutoff",
        type=float,
        metavar="R",
        help="the range of a further two-body term, in Angstrom; 0 for none (default: by trial)",
    )
    auto.add_argument(
        "--md-seconds",
        type=float,
        metavar="S",
        help="about how long each round of trial MD takes on one core; 0 for no MD (default: by the size)",
    )
    auto.add_argument(
        "--start-from", metavar="POTENTIAL", help="go on from this potential, which keeps its form"
    )
    auto.add_argument(
        "--free-atoms",
        nargs="+",
        type=_free_atom,
        metavar="EL=EV",
        help="the energies of isolated atoms, in eV (default: those in the data, if any)",
    )
    auto.add_argument(
        "--core",
        type=float,
        metavar="X",
        help="the distance below which a steep repulsion replaces the model, as a fraction of the "
        "sum of the two covalent radii; 0 for none",
    )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "data", metavar="DATA", nargs="+", help="files or folders, or one FitSNAP FILE.in"
    )
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        type=Path,
        metavar="DIR",
        help="the folder for the potential and its report",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace a finished fit in DIR")
    parser.add_argument(
        "--test",
        nargs="+",
        metavar="DATA",
        help="data to report errors on, and not to fit; or the fraction of DATA to set aside for that",
    )
    shared.add_elements(
        parser,
        "the descriptor's elements (default: the data's, alphabetically), and the element of each numeric type",
    )
    shared.add_device(parser)
    _add_loss(parser)
    _add_auto(parser)
    _add_model(parser)
    _add_training(parser)
    shared.add_descriptor(parser)
    shared.add_labels(parser)


def _add_model(parser: argparse.ArgumentParser) -> None:
    model = parser.add_argument_group("a model of your choosing, on the descriptor below")
    model.add_argument(
        "--model",
        choices=("linear", "quadratic", "mlp", "finnis-sinclair"),
        default=argparse.SUPPRESS,
        help="the function that turns an atom's features into its energy (default: linear; --auto chooses)",
    )
    model.add_argument(
        "--zbl",
        type=float,
        nargs=2,
        metavar=("INNER", "OUTER"),
        help="fit on top of ZBL, which is switched off between these distances, in Angstrom",
    )
    model.add_argument(
        "--ridge",
        type=_ridge,
        default=argparse.SUPPRESS,
        help="the strength of the penalty on the coefficients of a linear or quadratic model, or cv "
        "to cross-validate it (default: 0; --auto chooses)",
    )


def _add_loss(parser: argparse.ArgumentParser) -> None:
    loss = parser.add_argument_group("weights, for every fit but that of a FitSNAP file")
    for name, default in vars(Weights()).items():
        linear, learned = (getattr(WEIGHTS[method], name) for method in METHODS)
        loss.add_argument(
            f"--{name}-weight",
            type=float,
            default=argparse.SUPPRESS,
            metavar="W",
            help=f"the factor on a residual of the {name}, in {_LABEL_UNITS[name]} (default: {default}; "
            f"with --auto, {linear:g} for the method linear and {learned:g} for learned)",
        )
    loss.add_argument(
        "--group-weight", nargs=4, action="append", default=[], metavar=("GROUP", "ENERGY", "FORCES", "STRESS"),
        help="the three weights of one group",
    )  # fmt: skip


def _add_training(parser: argparse.ArgumentParser) -> None:
    network = parser.add_argument_group("training, for mlp, finnis-sinclair and the method learned")
    network.add_argument(
        "--hidden",
        type=int,
        nargs="+",
        default=argparse.SUPPRESS,
        metavar="WIDTH",
        help=f"the widths of the hidden layers (default: {_DEFAULTS['hidden']}; --auto chooses one width)",
    )
    for name, meaning in TRAINING.items():
        value = _DEFAULTS[name]
        network.add_argument(
            _flag(name),
            type=type(value),
            default=argparse.SUPPRESS,
            metavar="NAME" if isinstance(value, str) else "N",
            help=f"{meaning} (default: {value}{_WITH_AUTO[name]})",
        )


def with_defaults(parsed: argparse.Namespace) -> argparse.Namespace:
    """A value for every flag, and as `given` the names of those that the command line has."""
    given = [
        name
        for name, value in vars(parsed).items()
        if not (value is None or value is False or value == [])
    ]
    return argparse.Namespace(**_DEFAULTS | vars(parsed), given=given)


def refuse_flags(options: argparse.Namespace, names: Iterable[str], reason: str) -> None:
    """Raises if one of these flags was given."""
    for name in names:
        if name in options.given:
            raise ValueError(f"{_flag(name)} has no effect {reason}")
