"""Pins the public names, signatures, flags and op schemas. A later release may only add to them.

After a deliberate addition, update the file: python -m tests.test_public_surface
"""

import inspect

import torch

import torchsnap as ts
from torchsnap._cli.main import build_parser

from .helpers import DATA

PINNED = DATA / "public_surface.txt"


def signature(function):
    found = inspect.signature(function)
    bare = [
        parameter.replace(annotation=parameter.empty) for parameter in found.parameters.values()
    ]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def describe(name, value):
    if inspect.ismodule(value):
        for member in value.__all__:
            yield from describe(f"{name}.{member}", getattr(value, member))
        return
    yield name + (signature(value) if callable(value) else "")
    ours = [
        base for base in getattr(value, "__mro__", ()) if base.__module__.startswith("torchsnap")
    ]
    for member in sorted(
        {member for base in ours for member in vars(base) if not member.startswith("_")}
    ):
        attribute = getattr(value, member)
        yield f"{name}.{member}{signature(attribute) if inspect.isroutine(attribute) else ''}"


def surface():
    yield from describe("ts", ts)
    for name, parser in build_parser()._subparsers._group_actions[0].choices.items():
        yield from (
            f"torchsnap {name} {' '.join(action.option_strings) or action.metavar}"
            for action in parser._actions
        )
    yield from sorted(
        str(schema)
        for schema in torch._C._jit_get_all_schemas()
        if schema.name.startswith("torchsnap::")
    )


def test_the_public_surface_is_the_pinned_one():
    assert list(surface()) == PINNED.read_text().splitlines()


if __name__ == "__main__":
    PINNED.write_text("\n".join(surface()) + "\n")
