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


def _ridge(text: str) -> float | str:
    return text if text == "cv" else float(text)


class _Recorded(argparse.Action):
    """Stores a value, and notes in `given` that it was asked for, even if it is the default."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, *_: Any) -> None:
        setattr(namespace, self.dest, values)
        namespace.given = (*namespace.given, self.dest)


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
        default="medium",
        help="limits the potential's cost in MD, and the time that the fit takes (default: %(default)s)",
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
    parser.register("action", None, _Recorded)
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
    parser.add_argument(
        "--model",
        choices=("linear", "quadratic", "mlp", "finnis-sinclair"),
        default="linear",
        help="the function that turns an atom's features into its energy (default: %(default)s; --auto chooses)",
    )
    shared.add_elements(
        parser,
        "the descriptor's elements (default: the data's, alphabetically), and the element of each numeric type",
    )
    parser.add_argument(
        "--zbl",
        type=float,
        nargs=2,
        metavar=("INNER", "OUTER"),
        help="fit on top of ZBL, which is switched off between these distances, in Angstrom",
    )
    for name, default in vars(Weights()).items():
        linear, learned = (getattr(WEIGHTS[method], name) for method in METHODS)
        parser.add_argument(
            f"--{name}-weight",
            type=float,
            default=default,
            metavar="W",
            help=f"the factor on a residual of the {name}, in {_LABEL_UNITS[name]} (default: %(default)s; "
            f"with --auto, {linear:g} for the method linear and {learned:g} for learned)",
        )
    parser.add_argument(
        "--group-weight", nargs=4, action="append", default=[], metavar=("GROUP", "ENERGY", "FORCES", "STRESS"),
        help="the three weights of one group",
    )  # fmt: skip
    parser.add_argument(
        "--ridge",
        type=_ridge,
        default=0.0,
        help="the strength of the penalty on coefficients, or cv to cross-validate it (default: 0; --auto chooses)",
    )
    shared.add_device(parser)
    _add_auto(parser)
    network = parser.add_argument_group("networks")
    network.add_argument(
        "--hidden",
        type=int,
        nargs="+",
        default=list(_default(models.MLP, "hidden")),
        metavar="WIDTH",
        help="the widths of the hidden layers (default: %(default)s; --auto chooses one width)",
    )
    for name, meaning in TRAINING.items():
        value = _default(fit_network, name)
        network.add_argument(
            _flag(name),
            type=type(value),
            default=value,
            metavar="NAME" if isinstance(value, str) else "N",
            help=f"{meaning} (default: %(default)s{_WITH_AUTO[name]})",
        )
    shared.add_labels(parser)
    shared.add_descriptor(parser)
    parser.set_defaults(default_of=parser.get_default, given=())


def ignored_flags(options: argparse.Namespace, names: Iterable[str], reason: str) -> list[str]:
    """A message for each of these flags that is not at its default."""
    return [
        f"{_flag(name)} has no effect {reason}"
        for name in names
        if getattr(options, name) != options.default_of(name)
    ]


def refuse_flags(options: argparse.Namespace, names: Iterable[str], reason: str) -> None:
    """Raises if one of these flags is not at its default."""
    if messages := ignored_flags(options, names, reason):
        raise ValueError(messages[0])
