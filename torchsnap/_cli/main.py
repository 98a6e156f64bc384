"""Parses the command line, and turns refusals into one line of error."""

from __future__ import annotations

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from .._native.toolchain import BuildError
from .._version import __version__
from . import build_plugin, evaluate, export, featurize, fit, info, learn, samples, select, validate

_COMMANDS = {
    "info": info,
    "samples": samples,
    "evaluate": evaluate,
    "learn": learn,
    "fit": fit,
    "validate": validate,
    "select": select,
    "export": export,
    "featurize": featurize,
    "build-plugin": build_plugin,
}


def build_parser() -> argparse.ArgumentParser:
    """The parser of every command."""
    parser = argparse.ArgumentParser(
        prog="torchsnap", description="SNAP and ACE descriptors and potentials.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in _COMMANDS.items():
        summary = (module.__doc__ or "").partition("\n")[0]
        module.add_arguments(
            commands.add_parser(name, help=summary, description=module.__doc__, allow_abbrev=False)
        )
    return parser


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    if os.environ.get("RANK", "0") == "0":
        print(f"warning: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs a command, and returns its exit code."""
    options = build_parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("default", category=UserWarning, module="torchsnap")
            warnings.showwarning = _show_warning
            return int(_COMMANDS[options.command].run(options) or 0)
    except (ValueError, OSError, MemoryError, ArithmeticError, ImportError, BuildError) as error:
        print(f"torchsnap {options.command}: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(f"torchsnap {options.command}: interrupted", file=sys.stderr)
        return 130
