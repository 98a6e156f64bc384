"""From the content of a `.yace` to a potential, and back."""

import dataclasses

import numpy as np
import torch

from .._descriptors.ace import radial
from .._descriptors.ace.descriptor import ACEDensities, ACEDescriptor
from .._formats.pace.spec import AceSpec, Bond, Embedding, Function
from .core import CoreRepulsion
from .models.finnis_sinclair import FinnisSinclair
from .models.polynomial import Linear
from .pace import embedded_potential, is_as_embedded
from .potential import Potential


def _has_core(spec: AceSpec) -> bool:
    return (
        spec.inner_cutoff_type == "zbl"
        or any(bond.prehc for row in spec.bonds for bond in row)
        or any(
            embedding.rho_core_cutoff < embedding.drho_core_cutoff for embedding in spec.embeddings
        )
    )


def _linear_potential(spec: AceSpec, trainable: bool) -> Potential:
    descriptor = ACEDescriptor.from_spec(spec, trainable)
    linear = Linear(descriptor)
    table = [
        [e0] + [embedding.weights[0]] * descriptor.num_features
        for e0, embedding in zip(spec.e0, spec.embeddings, strict=True)
    ]
    linear.load_file_order(torch.tensor(table, dtype=torch.float64))
    return Potential(descriptor, linear)


def _split_densities(function: Function) -> list[tuple[Function, np.ndarray]]:
    """Functions of one density that span those of this one, each with its weight in every density."""
    coefficients = function.coefficients[: 1 if function.rank == 1 else None]
    left, sizes, right = np.linalg.svd(coefficients, full_matrices=False)
    count = max(1, int((sizes > 1e-14 * sizes.max(initial=0)).sum())) if len(sizes) else 0
    ms = function.ms[: len(coefficients)]
    return [
        (dataclasses.replace(function, ms=ms, coefficients=left[:, k : k + 1]), sizes[k] * right[k])
        for k in range(count)
    ]


@torch.no_grad()
def _trainable_potential(spec: AceSpec) -> Potential:
    parts = [
        [part for f in functions for part in _split_densities(f)] for functions in spec.functions
    ]
    basis = dataclasses.replace(
        spec,
        embeddings=[Embedding()] * len(spec.elements),
        functions=[[function for function, _ in of_element] for of_element in parts],
    )
    descriptor = ACEDescriptor.from_spec(basis, trainable=True)
    model = FinnisSinclair(descriptor)
    model.set_embeddings(spec.embeddings)
    model.bias.copy_(model.bias.new_tensor(spec.e0))
    for element, of_element in enumerate(parts):
        for feature, (_, weights) in enumerate(of_element):
            # The file's sizes span many decades. As scales, they let every weight learn alike.
            size = float(np.linalg.norm(weights)) or 1.0
            model.scale[element, feature] = 1 / size
            model.weight[element, : len(weights), feature] = torch.from_numpy(weights / size)
    return Potential(
        descriptor, model, core=CoreRepulsion.from_spec(spec) if _has_core(spec) else None
    )


def potential_of_spec(spec: AceSpec, trainable: bool = False) -> Potential:
    """A linear file keeps a feature for each function. Others are summed to densities in the kernel,
    unless they are to learn."""
    if not _has_core(spec) and all(tuple(e.exponents) == (1,) for e in spec.embeddings):
        return _linear_potential(spec, trainable)
    return (
        _trainable_potential(spec)
        if trainable
        else embedded_potential(ACEDensities.from_spec(spec), None)
    )


def _without_core(spec: AceSpec) -> AceSpec:
    bonds = [[dataclasses.replace(bond, prehc=0.0) for bond in row] for row in spec.bonds]
    if spec.inner_cutoff_type != "zbl":
        return dataclasses.replace(spec, bonds=bonds)
    # The type `zbl` would also fade the energy out at short range. The type `density` gives the same
    # radial functions: zero below 1 Angstrom where dcut_in is 0, and untouched otherwise.
    for bond in (bond for row in bonds for bond in row):
        bond.rcut_in, bond.dcut_in = 1.0 if bond.dcut_in == 0 else 0.0, 0.0
    return dataclasses.replace(spec, bonds=bonds, inner_cutoff_type="density")


def _with_core(spec: AceSpec, core: AceSpec) -> AceSpec:
    def bond(of_core: Bond, of_basis: Bond) -> Bond:
        names = ("radbasename", "radparameter", "radcoefficients")
        return dataclasses.replace(of_core, **{name: getattr(of_basis, name) for name in names})

    bonds = [list(map(bond, *rows)) for rows in zip(core.bonds, spec.bonds, strict=True)]
    joined = dataclasses.replace(
        spec, bonds=bonds, inner_cutoff_type=core.inner_cutoff_type, spline_step=core.spline_step
    )
    for i, j in np.ndindex(len(bonds), len(bonds)):
        before, after = (radial.tabulate(s, i, j, 2)[:, :2] for s in (spec, joined))
        if before.shape != after.shape or not np.allclose(before, after, rtol=1e-13, atol=1e-15):
            raise ValueError(
                "a .yace has one set of cutoffs for the basis and the core, but these have their own; "
                "leave out inner_cutoff, or save a checkpoint or export the potential"
            )
    return joined


def spec_of_potential(potential: Potential) -> AceSpec:
    """The `.yace` content that gives this potential's energy, its ZBL term aside."""
    descriptor, model, core = potential.descriptor, potential.model, potential.core
    assert isinstance(descriptor, ACEDescriptor)
    spec = descriptor.current_spec()
    if is_as_embedded(potential):
        return spec
    if type(model) not in (Linear, FinnisSinclair) or isinstance(descriptor, ACEDensities):
        raise ValueError(
            "only an ACE potential with a Linear or FinnisSinclair model has a .yace form; "
            "save a checkpoint or export it"
        )
    assert isinstance(model, Linear | FinnisSinclair)
    if isinstance(model, FinnisSinclair):
        embeddings = list(model.embeddings)
        weights = model.weight / model.scale.unsqueeze(1)
    else:
        embeddings = [Embedding()] * len(spec.elements)
        weights = model.weight.unsqueeze(1)
    spec = _without_core(spec) if core is None else _with_core(spec, core.spec)
    steps = [Embedding()] * len(embeddings) if core is None else core.spec.embeddings
    spec.e0 = model.bias.tolist()
    spec.embeddings = [
        dataclasses.replace(
            embedding, rho_core_cutoff=step.rho_core_cutoff, drho_core_cutoff=step.drho_core_cutoff
        )
        for embedding, step in zip(embeddings, steps, strict=True)
    ]
    spec.functions = [
        [
            dataclasses.replace(f, coefficients=f.coefficients[:, :1] * w[: len(embedding.weights)])
            for f, w in zip(functions, of_element.T, strict=False)
        ]
        for functions, of_element, embedding in zip(
            spec.functions, weights.detach().cpu().numpy(), embeddings, strict=True
        )
    ]
    return spec
