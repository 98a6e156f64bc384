"""The arguments of `SNAPDescriptor` that come in several forms."""

from collections.abc import Iterable, Mapping, Sequence

from ..._common import arguments

ChemMap = bool | int | Sequence[int] | Mapping[str, int]


def read_chem(chem: ChemMap, elements: list[str]) -> tuple[int, list[int]]:
    """The number of densities, and the density of each element."""
    chem = arguments.to_python(chem)
    if isinstance(chem, Mapping):
        if set(chem) != set(elements):
            raise ValueError(f"chem must have the keys {elements}, got {list(chem)}")
        chem = [chem[element] for element in elements]
    if isinstance(chem, str) or not isinstance(chem, Sequence):
        separate = arguments.flag("chem", chem)
        return (len(elements), list(range(len(elements)))) if separate else (1, [0] * len(elements))
    values = [arguments.integer("chem", value, 0, 128) for value in chem]
    if len(values) == len(elements):
        return max(values) + 1, values
    if len(values) == len(elements) + 1 and max(values[1:]) < values[0]:
        return values[0], values[1:]
    raise ValueError(
        f"chem must give a density for each of {elements}, optionally after their count; got {chem}"
    )


def read_trainable(trainable: bool | str | Iterable[str]) -> list[str]:
    """The names of the attributes that are parameters."""
    if not isinstance(trainable, Iterable):
        return ["radii", "weights"] if arguments.flag("trainable", trainable) else []
    names = [trainable] if isinstance(trainable, str) else list(trainable)
    if not set(names) <= {"radii", "weights"}:
        raise ValueError(f"trainable can name 'radii' and 'weights', got {names}")
    return names
