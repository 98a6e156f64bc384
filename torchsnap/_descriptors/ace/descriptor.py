"""The ACE descriptor."""

import collections
import json
import os
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from ..._common import arguments
from ..._common.errors import blamed_on
from ..._common.internal import internal
from ..._formats.pace.read import read_ace_spec
from ..._formats.pace.spec import AceSpec, Function
from ..._native import ops
from ..._native.definition import Part
from ..._native.kernel_arguments import KernelArguments, WholeKernel
from ..atom_descriptor import AtomDescriptor
from ..neighbors import Graph, on_densities, on_edges
from .channels import Channels
from .definition import count_channels, write_definition
from .generated import PerBond, generate_spec
from .mixing import FoldedMixing, RadialMixing
from .stages import HarmonicLayout


def _function_labels(functions: list[Function], elements: list[str]) -> list[str]:
    def factor(element: int, n: int, momentum: int | None) -> str:
        return f"({elements[element]},n={n}{'' if momentum is None else f',l={momentum}'})"

    names = [
        ("odd" if f.odd else "") + "".join(map(factor, f.mus, f.ns, f.ls if f.rank > 1 else [None]))
        for f in functions
    ]
    totals, seen = collections.Counter(names), collections.Counter[str]()
    for index, name in enumerate(names):
        seen[name] += 1
        names[index] += f"#{seen[name]}" if totals[name] > 1 else ""
    return names


class ACEDescriptor(AtomDescriptor):
    """Describes each atom's neighbours by the atomic cluster expansion (ACE).

    The constructor generates a basis, and `from_file` reads one of PACE's. A generated basis is
    complete and linearly independent, and is the same for every element and on every machine. A
    setting that may differ between pairs of elements is one number, or a table by
    [centre][neighbour]. `num_channels` is the number of radial functions, and `describe` takes one
    weight for each of them on each edge.

    Args:
        elements: chemical symbols.
        cutoff: for each bond, in Angstrom.
        nmax: for each rank from 1 on, the number of radial functions.
        lmax: the highest l for each rank, or one number for all. Rank 1 always has l = 0.
        lmin: the lowest l, given in the same way.
        max_degree: keeps the functions whose sum of n + l over the factors is at most this.
        parity: "even" for ordinary ACE, "odd" for functions that change sign under reflection
            (which have no `.yace` form), or "both".
        radial_basis: "SBessel", "ChebExpCos", "ChebPow" or "ChebLinear".
        radial_decay: for each bond, the lambda of ChebExpCos and ChebPow, which has no unit.
            Larger values favour short distances.
        inner_cutoff: for each bond, the distance below which the basis fades, in Angstrom.
        inner_width: for each bond, the width over which it falls to zero, in Angstrom.
        spline_step: the spacing of the spline tables, in Angstrom.
        trainable: makes the mixing of the radial functions a parameter, in the submodule `radial`.
        embed: sums the neighbours of all elements into the same channels, each with radial functions
            of its own. The features are then those of one element, however many there are.
        within_channels: from rank 3 on, multiplies only factors of the same n and element.

    Example:
        >>> atoms = bulk("W", cubic=True)
        >>> ace = ts.ACEDescriptor(["W"], cutoff=5.0, nmax=[8, 2], lmax=[0, 2])
        >>> ace(*ts.from_ase(atoms)).shape
        torch.Size([2, 17])
    """

    __jit_ignored_attributes__ = ["spec", "_recipe"]  # noqa: RUF012
    __constants__ = ("_is_staged",)
    _read_only: ClassVar[tuple[str, ...]] = ("spec", "trainable", "embed")
    _arguments_only = (
        "nmax", "lmax", "lmin", "max_degree", "parity", "radial_basis", "radial_decay",
        "inner_cutoff", "inner_width", "spline_step", "within_channels",
    )  # fmt: skip
    _density_definition: Tensor
    _invariants_definition: Tensor

    def __init__(
        self,
        elements: str | Iterable[str | int],
        cutoff: PerBond,
        nmax: Sequence[int],
        lmax: int | Sequence[int],
        *,
        lmin: int | Sequence[int] = 0,
        max_degree: int | None = None,
        parity: str = "even",
        radial_basis: str = "SBessel",
        radial_decay: PerBond = 2.0,
        inner_cutoff: PerBond = 0.0,
        inner_width: PerBond = 0.01,
        spline_step: float = 0.001,
        trainable: bool = False,
        embed: bool = False,
        within_channels: bool = False,
    ) -> None:
        embed = arguments.flag("embed", embed)
        recipe: dict[str, Any] = {
            "elements": arguments.symbols(elements), "cutoff": cutoff, "nmax": nmax, "lmax": lmax, "lmin": lmin,
            "max_degree": max_degree, "parity": parity, "radial_basis": radial_basis, "radial_decay": radial_decay,
            "inner_cutoff": inner_cutoff, "inner_width": inner_width, "spline_step": spline_step, "embed": embed,
            "within_channels": arguments.flag("within_channels", within_channels),
        }  # fmt: skip
        spec = generate_spec(**recipe)
        plain = json.loads(
            json.dumps(
                recipe, default=lambda value: np.asarray(arguments.to_python(value)).tolist()
            )
        )
        self._set_spec(spec, arguments.flag("trainable", trainable), plain if embed else None)

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        *,
        elements: Iterable[str] | None = None,
        trainable: bool = False,
    ) -> Self:
        """The descriptors of one of PACE's files; elements with fewer functions are padded with zeros.

        Args:
            path: a `.yace` or `.ace`.
            elements: chemical symbols for the file's elements, in its order, if its names are not.
            trainable: makes the file's `radcoefficients` a parameter.
        """
        spec = read_ace_spec(path, elements)
        with blamed_on(str(path)):
            return cls.from_spec(spec, arguments.flag("trainable", trainable))

    @classmethod
    @internal
    def from_spec(cls, spec: AceSpec, trainable: bool = False) -> Self:
        """The descriptor of a basis that was read or generated elsewhere."""
        descriptor = cls.__new__(cls)
        descriptor._set_spec(spec, trainable, None)  # noqa: SLF001 (of this class)
        return descriptor

    @property
    def labels(self) -> list[str]:
        """Each function's factors, such as `(Mo,n=1,l=2)(Mo,n=3,l=2)`.

        `*` stands for embedded elements, and `#i` tells couplings of the same factors apart. Where
        centre elements differ in a column, their names are joined by " | ".
        """
        by_element = [
            _function_labels(functions, ["*"] if self.embed else self.elements)
            for functions in self.spec.functions[: 1 if self.embed else None]
        ]
        padded = [names + ["0"] * (self.num_features - len(names)) for names in by_element]
        return [
            names[0] if len(set(names)) == 1 else " | ".join(names)
            for names in zip(*padded, strict=True)
        ]

    @torch.jit.export
    def density(
        self,
        positions: Tensor,
        numbers: Tensor,
        cell: Tensor | None = None,
        pbc: Tensor | None = None,
        batch: Tensor | None = None,
    ) -> list[Tensor]:
        """Computes the first stage of ACE: the density A of each atom's neighbours.

        The result has a real tensor [N, channels, 2l + 1] for each l. docs/guide/learning.md has
        the order.

        Args:
            positions: [N, 3], in Angstrom; float32 or float64.
            numbers: [N], atomic numbers.
            cell: [3, 3] or [S, 3, 3], lattice vectors in rows, in Angstrom.
            pbc: [3] or [S, 3]; by default periodic if there is a cell.
            batch: [N], each atom's structure among S.
        """
        vectors, graph, _ = self._search(positions, numbers, cell, pbc, batch)
        return self._layout.by_momentum(self._moments(vectors, graph)[0])

    @torch.jit.export
    def invariants(self, density: list[Tensor], numbers: Tensor) -> Tensor:
        """Computes the features [N, num_features] from a density A, such as `density` gives.

        Args:
            density: any tensors shaped like A.
            numbers: [N], atomic numbers.
        """
        return self._from_density(
            self._layout.moments(density), numbers, self._invariants_definition
        )

    @internal
    def current_spec(self) -> AceSpec:
        """The content of a `.yace` that has the radial functions as they now are."""
        if self.embed:
            raise ValueError(
                "embedded elements have no .yace form; save a checkpoint (.npz), or export the "
                "potential for pair_style torchsnap"
            )
        if not self.trainable:
            return self.spec
        return Channels(self.spec, False).spec_with(self.radial.weight.detach().cpu().numpy())

    @internal
    def settings(self) -> dict[str, Any]:
        if self._recipe is None:
            return self.fixed_settings() | {"model": self.current_spec().to_data()}
        weights = {name: values.tolist() for name, values in self.radial.named_parameters()}
        return self.fixed_settings() | {"weights": weights}

    @internal
    def fixed_settings(self) -> dict[str, Any]:
        learning = {"trainable": True} if self.trainable else {}
        if self._recipe is not None:
            return {"recipe": self._recipe, **learning}
        return {
            "model": self.spec.to_data(),
            "as_densities": self._densities() is not None,
            **learning,
        }

    @internal
    def stage_arguments(self, graph: Graph) -> list[KernelArguments]:
        return [
            on_edges(self._density_definition, self._layout.width, graph),
            self._products(graph),
        ]

    @internal
    def whole_kernel(self, like: Tensor) -> WholeKernel | None:
        if len(self._widths) > 1:
            return None
        mixing: Tensor | None = None
        if self._is_staged:
            mixing = self.radial(like)
        return WholeKernel(self._definition, mixing)

    @internal
    def is_bare_kernel(self) -> bool:
        return super().is_bare_kernel() and not self._is_staged

    @internal
    def for_inference(self) -> AtomDescriptor:
        if self.embed:
            self.add_module("radial", FoldedMixing(self.radial))
            return self
        fixed = ACEDescriptor.from_spec(self.current_spec()) if self.trainable else self
        # An engine never asks for the stages, and they would double the size of its file.
        for name in ("_density_definition", "_invariants_definition"):
            fixed._set_table(name, self._definition[:0].clone())  # noqa: SLF001 (of this class)
        return fixed

    @internal
    def weighted_forward(
        self, vectors: Tensor, graph: Graph, weights: Tensor
    ) -> tuple[Tensor, list[Tensor]]:
        """`edge_forward` with weights on the edges, for a trainable or embedded basis."""
        mixing = self.radial(vectors)
        kernel = on_edges(self._density_definition, self._layout.width, graph)
        moments = ops.weighted(vectors, weights, mixing, kernel)
        return ops.features(moments, self._products(graph)), [moments, mixing]

    @internal
    def weighted_gradient(
        self, vectors: Tensor, graph: Graph, weights: Tensor, kept: list[Tensor], beta: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The gradients of (beta * features).sum() by the vectors and by the weights."""
        by_moments = ops.gradient(kept[0], beta, self._products(graph))
        kernel = on_edges(self._density_definition, self._layout.width, graph)
        return ops.weighted_gradient(vectors, weights, kept[1], by_moments, kernel)

    def _densities(self) -> int | None:
        """How many the functions are summed to, if they are not the features themselves."""
        return None

    def _set_spec(self, spec: AceSpec, trainable: bool, recipe: dict[str, Any] | None) -> None:
        """`recipe` has the arguments of a basis with embedded elements, which no file can hold."""
        super().__init__(
            spec.elements, spec.cutoff, self._count_features(spec), self._count_channels(spec)
        )
        self.spec = spec
        self._set_learning(trainable, recipe)
        self._write_definitions()
        self._set_stages()

    @staticmethod
    def _count_channels(spec: AceSpec) -> int:
        return count_channels(spec)

    @staticmethod
    def _count_features(spec: AceSpec) -> int:
        return max(map(len, spec.functions))

    def _set_learning(self, trainable: bool, recipe: dict[str, Any] | None) -> None:
        self.trainable, self.embed, self._recipe = trainable, recipe is not None, recipe
        self._is_staged = self.trainable or self.embed

    def _set_stages(self) -> None:
        channels = Channels(self.spec, self.embed, self._densities())
        self.radial: RadialMixing = RadialMixing(channels, self.trainable)
        self._layout = HarmonicLayout(channels)

    def _write_definitions(self) -> None:
        # Before the stages, whose smaller tables would be made in vain if these are past the limit.
        if not self._is_staged:
            as_densities = self._densities() is not None
            self._define(write_definition(self.spec, self.kernel_width, as_densities=as_densities))
        channels = Channels(self.spec, self.embed, self._densities())
        device = self._atomic_numbers.device
        parts = {"_density_definition": Part.DENSITY, "_invariants_definition": Part.INVARIANTS}
        parts |= {"_definition": Part.WHOLE} if self._is_staged else {}
        for name, definition in zip(
            parts, channels.definitions(self.kernel_width, [*parts.values()]), strict=True
        ):
            self._set_table(name, definition.to(device))

    def _moments(self, vectors: Tensor, graph: Graph) -> list[Tensor]:
        """A as the kernels have it, and the mixing."""
        mixing = self.radial(vectors)
        kernel = on_edges(self._density_definition, self._layout.width, graph)
        return [ops.mixed_density(vectors, mixing, None, kernel), mixing]

    def _products(self, graph: Graph) -> KernelArguments:
        return on_densities(self._invariants_definition, self.kernel_width, graph.centre_types)

    def _by_vectors(
        self, vectors: Tensor, graph: Graph, mixing: Tensor, by_moments: Tensor
    ) -> Tensor:
        kernel = on_edges(self._density_definition, self._layout.width, graph)
        return ops.mixed_density(vectors, mixing, by_moments, kernel)

    def _native_features(self, vectors: Tensor, graph: Graph) -> tuple[Tensor, list[Tensor]]:
        if self._is_staged:
            kept = self._moments(vectors, graph)
            return ops.features(kept[0], self._products(graph)), kept
        else:
            return ops.features(vectors, self.kernel_arguments(graph)), []

    def _native_weighted(self, vectors: Tensor, graph: Graph, weights: Tensor) -> Tensor:
        if self._is_staged:
            return self.weighted_forward(vectors, graph, weights)[0]
        else:
            return ops.weighted(vectors, weights, None, self.kernel_arguments(graph))

    def _native_gradient(
        self, vectors: Tensor, graph: Graph, kept: list[Tensor], beta: Tensor
    ) -> Tensor:
        if self._is_staged:
            by_moments = ops.gradient(kept[0], beta, self._products(graph))
            return self._by_vectors(vectors, graph, kept[1], by_moments)
        else:
            return ops.gradient(vectors, beta, self.kernel_arguments(graph))

    def _native_linear(self, vectors: Tensor, graph: Graph, beta: Tensor) -> tuple[Tensor, Tensor]:
        if self._is_staged:
            kept = self._moments(vectors, graph)
            values, by_moments = ops.linear(kept[0], beta, self._products(graph))
            return values, self._by_vectors(vectors, graph, kept[1], by_moments)
        else:
            return ops.linear(vectors, beta, self.kernel_arguments(graph))

    def _native_jacobian(self, vectors: Tensor, graph: Graph) -> tuple[Tensor, Tensor]:
        if self._is_staged:
            return ops.mixed_jacobian(
                vectors, self.radial(vectors).detach(), self.kernel_arguments(graph)
            )
        else:
            return ops.jacobian(vectors, self.kernel_arguments(graph))

    def _upgrade_version_1(self) -> None:
        super()._upgrade_version_1()
        self._rename(_model="spec")
        if self.__dict__.pop("_as_densities"):
            self.__class__ = ACEDensities
        self._set_learning(False, None)
        self._set_stages()

    def _upgrade_version_2(self) -> None:
        super()._upgrade_version_2()
        self.num_channels = self._count_channels(self.spec)
        self._write_definitions()


class ACEDensities(ACEDescriptor):
    """The densities of a PACE potential, and then its core density.

    The kernel sums the functions to these, so a nonlinear potential has only a few features.
    """

    @property
    def labels(self) -> list[str]:
        """`density0`, `density1`, … and `core`."""
        return [*(f"density{p}" for p in range(self.num_features - 1)), "core"]

    def _densities(self) -> int | None:
        return self.kernel_width - 1

    @staticmethod
    def _count_features(spec: AceSpec) -> int:
        return max(len(embedding.weights) for embedding in spec.embeddings) + 1

    @staticmethod
    def _count_channels(spec: AceSpec) -> int:
        return 0  # its radial functions of rank 1 are summed beforehand
