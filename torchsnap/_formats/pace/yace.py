"""PACE's `.yace` files."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..._common.arguments import symbols
from ..._common.errors import blamed_on
from ..._common.paths import FilePath
from . import spec as limits
from .spec import AceSpec, Bond, Embedding, Function, rank_one_first, require_name
from .yaml_tree import Node, read_tree


def _read_embedding(node: Node) -> Embedding:
    count = node["ndensity"].integer("ndensity", 1, limits.MAX_DENSITIES)
    pairs = [
        item.real("FS_parameters")
        for item in node["FS_parameters"].items("FS_parameters", 2 * count)
    ]
    cutoffs = (node[key].real(key) for key in ("rho_core_cutoff", "drho_core_cutoff"))
    with blamed_on(node.place):
        return Embedding(
            node["npoti"].text("npoti"), tuple(pairs[::2]), tuple(pairs[1::2]), *cutoffs
        )


def _read_bond(node: Node, spec: AceSpec) -> Bond:
    with blamed_on(node.place):
        name = require_name(
            "radial basis", node["radbasename"].text("radbasename"), limits.RADIAL_BASES
        )
        radials = node["nradmax"].integer("nradmax", 0, limits.MAX_RADIAL)
        lmax = node["lmax"].integer("lmax", 0, limits.MAX_L)
        splines = node["nradbasemax"].integer("nradbasemax", 1, limits.MAX_RADIAL)
        what = "radcoefficients"
        coefficients = [
            number.real(what)
            for by_l in node[what].items(what, radials)
            for by_k in by_l.items(what, lmax + 1)
            for number in by_k.items(what, splines)
        ]
        values = {key: node[key].real(key) for key in ("rcut", "dcut", "prehc", "lambdahc")}
        values |= {key: node[key].real(key) for key in ("rcut_in", "dcut_in") if node.get(key)}
        bond = Bond(
            name,
            node["radparameters"].items("radparameters", 1)[0].real("radparameters"),
            radcoefficients=np.reshape(coefficients, (radials, lmax + 1, splines)),
            **values,
        )
        spec.check_bond(bond)
    return bond


def _read_function(node: Node, densities: int) -> Function:
    rank = node["rank"].integer("rank", 1, limits.MAX_RANK)
    rows = node["num_ms_combs"].integer("num_ms_combs", 0, 2**31)
    node["ndensity"].integer("ndensity (that of the element's embedding)", densities, densities)
    mus, ns, ls = (tuple(node[key].array(key, rank, int).tolist()) for key in ("mus", "ns", "ls"))
    ms = node["ms_combs"].array("ms_combs", rows * rank, int).reshape(rows, rank)
    coefficients = node["ctildes"].array("ctildes", rows * densities).reshape(rows, densities)
    return Function(mus, ns, ls, ms, coefficients)


def _read_functions(node: Node, spec: AceSpec, densities: int) -> list[Function]:
    sizes = spec.largest_sizes()
    functions = []
    for item in [] if node.is_empty else node.items("an element's functions"):
        with blamed_on(item.place):
            functions.append(_read_function(item, densities))
            spec.check_function(functions[-1], sizes)
    with blamed_on(node.place):
        return rank_one_first(functions)


def read_yace(path: FilePath, elements: Iterable[str] | None = None) -> AceSpec:
    """Reads and checks a `.yace`. `elements` replaces the file's names."""
    root = read_tree(path)
    if root.get("species") is not None:
        raise root.error("this is pacemaker's .yaml; convert it with pace_yaml2yace")
    names = [item.text("an element") for item in root["elements"].items("elements")]
    with blamed_on(root["elements"].place):
        chosen = symbols(names if elements is None else elements)
        if len(chosen) != len(names):
            raise ValueError(f"the file has the elements {names}, but elements is {chosen}")
    keys = [str(index) for index in range(len(names))]
    for bond in (root["bonds"][i, j] for i in keys for j in keys):
        with blamed_on(bond.place):
            require_name(
                "radial basis", bond["radbasename"].text("radbasename"), limits.RADIAL_BASES
            )

    # PACE lets the last bond decide for all.
    inner_type = "density"
    if inner := root["bonds"][keys[-1], keys[-1]].get("inner_cutoff_type"):
        with blamed_on(inner.place):
            name = inner.text("the type")
            inner_type = require_name("inner_cutoff_type", name, limits.INNER_CUTOFFS)
    spec = AceSpec(
        chosen,
        [item.real("E0") for item in root["E0"].items("E0", len(keys))],
        root["deltaSplineBins"].real("deltaSplineBins"),
        inner_type,
        [_read_embedding(root["embeddings"][key]) for key in keys],
        bonds=[],
        functions=[],
    )
    spec.bonds = [[_read_bond(root["bonds"][i, j], spec) for j in keys] for i in keys]
    for key, embedding in zip(keys, spec.embeddings, strict=True):
        spec.functions.append(_read_functions(root["functions"][key], spec, len(embedding.weights)))
    if not any(spec.functions):
        raise root["functions"].error("there are no functions")
    return spec


def _flow(**fields: Any) -> str:
    """A YAML mapping on one line. Python writes lists of finite numbers as YAML does."""
    return "{" + ", ".join(f"{key}: {value}" for key, value in fields.items()) + "}"


def _format_bond(bond: Bond, inner_type: str) -> str:
    radials, lcount, splines = bond.radcoefficients.shape
    return _flow(
        nradmax=radials,
        lmax=lcount - 1,
        nradbasemax=splines,
        radbasename=bond.radbasename,
        radparameters=[bond.radparameter],
        radcoefficients=bond.radcoefficients.tolist(),
        **{
            key: getattr(bond, key)
            for key in ("prehc", "lambdahc", "rcut", "dcut", "rcut_in", "dcut_in")
        },
        inner_cutoff_type=inner_type,
    )


def _format_function(function: Function, element: int) -> str:
    if function.odd:
        raise ValueError(
            "reflection-odd functions have no .yace form; save a checkpoint (.npz) instead"
        )
    return _flow(
        mu0=element,
        rank=function.rank,
        ndensity=function.coefficients.shape[1],
        num_ms_combs=len(function.ms),
        mus=list(function.mus),
        ns=list(function.ns),
        ls=list(function.ls),
        ms_combs=function.ms.ravel().tolist(),
        ctildes=function.coefficients.ravel().tolist(),
    )


def format_yace(spec: AceSpec) -> str:
    """The text of a `.yace`."""
    lines = [
        "# Written by torchsnap",
        f"elements: [{', '.join(spec.elements)}]",
        f"E0: {list(spec.e0)}",
        f"deltaSplineBins: {spec.spline_step}",
        "embeddings:",
    ]
    for index, embedding in enumerate(spec.embeddings):
        fields = _flow(
            ndensity=len(embedding.weights),
            FS_parameters=np.stack([embedding.weights, embedding.exponents], 1).ravel().tolist(),
            npoti=embedding.npoti,
            rho_core_cutoff=embedding.rho_core_cutoff,
            drho_core_cutoff=embedding.drho_core_cutoff,
        )
        lines.append(f"  {index}: {fields}")
    lines.append("bonds:")
    for i, row in enumerate(spec.bonds):
        lines += [
            f"  [{i}, {j}]: {_format_bond(bond, spec.inner_cutoff_type)}"
            for j, bond in enumerate(row)
        ]
    lines.append("functions:")
    for index, functions in enumerate(spec.functions):
        lines.append(f"  {index}:{'' if functions else ' []'}")
        lines += [f"    - {_format_function(function, index)}" for function in functions]
    return "\n".join(lines) + "\n"
