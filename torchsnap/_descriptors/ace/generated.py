"""From the arguments of `ACEDescriptor` to the specification of a generated basis."""

import functools
import math
from collections.abc import Iterable, Sequence

import numpy as np

from ..._common import arguments
from ..._formats.pace import spec as limits
from ..._formats.pace.spec import AceSpec, Bond, Embedding
from . import basis

_PARITIES = {"even": (0,), "odd": (1,), "both": (0, 1)}

PerBond = float | Sequence[Sequence[float]]


def _per_rank(name: str, values: int | Sequence[int], ranks: int, most: int) -> list[int]:
    values = arguments.to_python(values)
    values = list(values) if isinstance(values, Sequence) else [values] * ranks
    if len(values) != ranks:
        raise ValueError(f"{name} needs one entry for each of the {ranks} ranks, got {len(values)}")
    return [arguments.integer(name, value, 0, most) for value in values]


def per_bond(name: str, values: PerBond, num_elements: int) -> list[list[float]]:
    """A table by [centre][neighbour], from that or from one number."""
    table = np.asarray(arguments.to_python(values), dtype=object)
    if table.shape not in ((), (num_elements, num_elements)):
        raise ValueError(
            f"{name} must be a number or a {num_elements} x {num_elements} table, got shape {table.shape}"
        )
    return [
        [arguments.real(name, value) for value in row]
        for row in np.broadcast_to(table, (num_elements, num_elements))
    ]


def generate_spec(
    elements: str | Iterable[str | int],
    cutoff: PerBond,
    nmax: Sequence[int],
    lmax: int | Sequence[int],
    *,
    lmin: int | Sequence[int],
    max_degree: int | None,
    parity: str,
    radial_basis: str,
    radial_decay: PerBond,
    inner_cutoff: PerBond,
    inner_width: PerBond,
    spline_step: float,
    embed: bool,
    within_channels: bool,
) -> AceSpec:
    """With `embed`, the functions are those of one neighbour element."""
    names = arguments.symbols(elements)
    num_elements = len(names)
    if not isinstance(arguments.to_python(nmax), Sequence):
        raise TypeError(f"nmax must be a list with one entry for each rank, got {nmax!r}")
    ranks = arguments.integer("the rank (the length of nmax)", len(nmax), 1, limits.MAX_RANK)
    radials = _per_rank("nmax", nmax, ranks, limits.MAX_RADIAL)
    lowest, highest = (
        _per_rank(*pair, ranks, limits.MAX_L) for pair in (("lmin", lmin), ("lmax", lmax))
    )
    degree = math.inf if max_degree is None else arguments.integer("max_degree", max_degree, 1)
    if parity not in list(_PARITIES):
        raise ValueError(f"parity must be one of {list(_PARITIES)}, got {parity!r}")

    step = arguments.real("spline_step", spline_step, positive=True)
    spec = AceSpec(
        names, [0.0] * num_elements, step, "distance", [Embedding()] * num_elements, [], []
    )
    # R_nl = g_n
    identity = np.eye(max(1, *radials))[: max([1, *radials[1:]]), None]
    mixing = np.repeat(identity, max([0, *highest[1:]]) + 1, axis=1)
    given = {
        "cutoff": cutoff,
        "radial_decay": radial_decay,
        "inner_cutoff": inner_cutoff,
        "inner_width": inner_width,
    }

    @functools.cache
    def bond(outer: float, decay: float, inner: float, width: float) -> Bond:
        if not 0 <= inner < outer:
            raise ValueError(
                f"cutoff must be positive and above inner_cutoff, got {outer} and {inner}"
            )
        made = Bond(radial_basis, decay, outer, 0.01, mixing, inner, width)
        spec.check_bond(made)
        return made

    table = np.stack([per_bond(*pair, num_elements) for pair in given.items()], -1)
    spec.bonds = [[bond(*values) for values in row] for row in table.tolist()]
    truncation = basis.Truncation(
        1 if embed else num_elements,
        radials,
        lowest,
        highest,
        degree,
        _PARITIES[parity],
        within_channels,
    )
    spec.functions = [basis.generate(truncation)] * num_elements
    if not spec.functions[0]:
        raise ValueError(f"nmax, lmax and max_degree allow no {parity} function")
    return spec
