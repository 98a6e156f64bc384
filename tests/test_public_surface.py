"""Pins the names, signatures and flags that the manual shows, and the ops that stored models call.

After a deliberate change, update the file: python -m tests.test_public_surface
"""

import inspect
import re

import torch

import torchsnap as ts
from tests.support.helpers import DATA
from torchsnap._cli.main import build_parser

PINNED = DATA / "public_surface.txt"


def signature(function):
    annotated = inspect.signature(function)
    bare = [
        parameter.replace(annotation=parameter.empty) for parameter in annotated.parameters.values()
    ]
    return str(annotated.replace(parameters=bare, return_annotation=annotated.empty))


def members(name, value):
    """Each public name, with what it names and the class that it is a member of."""
    if inspect.ismodule(value):
        for member in value.__all__:
            yield from members(f"{name}.{member}", getattr(value, member))
        return
    yield name, value, None
    ours = [
        base for base in getattr(value, "__mro__", ()) if base.__module__.startswith("torchsnap")
    ]
    names = {member for base in ours for member in vars(base) if not member.startswith("_")}
    for member in sorted(names - {"extra_repr"}):  # which torch calls, and the manual leaves out
        if not getattr(getattr(value, member), "is_internal", False):
            yield f"{name}.{member}", getattr(value, member), value


def takes_arguments(value, owner):
    if owner is not None:
        return inspect.isroutine(value)
    if inspect.isclass(value) and getattr(value.__init__, "is_internal", False):
        return False
    return callable(value) and not (inspect.isclass(value) and issubclass(value, Exception))


def flags():
    for name, parser in build_parser()._subparsers._group_actions[0].choices.items():
        for action in parser._actions:
            yield f"torchsnap {name} {' '.join(action.option_strings) or action.metavar}", action


def surface():
    for name, value, owner in members("ts", ts):
        yield name + (signature(value) if takes_arguments(value, owner) else "")
    yield from (name for name, _ in flags())
    yield from sorted(
        str(schema)
        for schema in torch._C._jit_get_all_schemas()
        if schema.name.startswith("torchsnap::")
    )


def test_the_public_surface_is_the_pinned_one():
    assert list(surface()) == PINNED.read_text().splitlines()


# Arguments that are physical quantities, and what their description must name.
UNITS = {
    "Angstrom": "positions cell vectors points cutoff rcutfac radii rmin0 sinner dinner delta sigma "
    "inner outer zbl inner_cutoff inner_width spline_step forces stress",
    "eV": "energy forces stress",
}


def described_arguments(value):
    """The entries of a docstring's `Args:`. A method may inherit its docstring."""
    section = re.search(r"(?ms)^Args:\n(.*?)(?=^\S|\Z)", inspect.getdoc(value) or "")
    entries = re.findall(r"(?ms)^    (\w+): (.+?)(?=^    \w+: |\Z)", section[1] if section else "")
    return dict(entries)


def test_every_public_argument_is_described_with_its_unit():
    faults = []
    for name, value, owner in members("ts", ts):
        if takes_arguments(value, owner):
            arguments = [a for a in inspect.signature(value).parameters if a != "self"]
            described = described_arguments(value)
            if not inspect.getdoc(value) or sorted(described) != sorted(arguments):
                faults.append(f"{name} describes {list(described)}, but takes {arguments}")
            faults += [
                f"{name}: {argument} is not said to be in {unit}"
                for unit, quantities in UNITS.items()
                for argument in set(quantities.split()) & set(described)
                if unit not in described[argument]
            ]
    assert faults == []


def test_every_flag_has_help_beyond_its_default():
    def explanation(action):
        return re.sub(r"\(?default: .*", "", action.help or "").strip()

    assert [name for name, action in flags() if not explanation(action)] == []


if __name__ == "__main__":
    PINNED.write_text("\n".join(surface()) + "\n")
