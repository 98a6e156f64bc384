"""The SNAP bispectrum descriptor."""

import itertools
import os
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from ..._common import arguments
from ..._common.arguments import PerElement
from ..._common.autograd_state import is_tracing
from ..._common.internal import internal
from ..._common.torch_versions import values_of
from ..._formats.lammps import snap_keywords, snap_settings
from ..._native import ops
from ..._native.definition import SNAP_FAMILY, DefinitionWriter, Part
from ..._native.kernel_arguments import KernelArguments, WholeKernel
from ..atom_descriptor import AtomDescriptor
from ..neighbors import Graph, edge_centres, on_densities, on_edges, sum_by_centre
from . import adaptive_cutoff
from .keywords import ChemMap, read_chem, read_trainable
from .stages import MatrixLayout, Triples, momenta

MAX_TWOJMAX = 20  # which bounds the tables of products
MAX_FEATURES = 50_000  # with chem, for the same reason
MAX_QUADRATIC_FEATURES = 1_000_000  # 8 MB for each atom


class SNAPDescriptor(AtomDescriptor):
    """Describes each atom's neighbours by the bispectrum, as LAMMPS's `compute sna/atom` does.

    The keywords have LAMMPS's names and defaults; docs/reference/conventions.md has the formulas. A value for
    each element is one number for all, a list, or a dict by symbol.

    Args:
        elements: chemical symbols, in the order of LAMMPS's types.
        rcutfac: the cutoff of a pair is rcutfac * (R_i + R_j), in Angstrom.
        twojmax: twice the highest angular momentum, from 0 to 20.
        radii: R for each element. Times `rcutfac`, it is in Angstrom.
        weights: what a neighbour of each element counts for in the density; without unit.
        rfac0: the polar angle on the 3-sphere at the cutoff, as a fraction of pi.
        rmin0: the distance at which that angle is zero, in Angstrom.
        switchflag: whether neighbours fade out smoothly towards the cutoff.
        bzeroflag: whether to subtract the features of a lone atom.
        quadraticflag: whether to append the products of the features.
        chem: True for one density per element, or each element's density as a list or dict. As in
            LAMMPS, the list may start with the number of densities.
        bnormflag: whether to divide each component by 2j + 1.
        wselfallflag: with `chem`, whether every density has the centre's self term.
        switchinnerflag: whether close neighbours fade out too; it needs `sinner` and `dinner`.
        sinner: the middle of that inner switching for each element, in Angstrom.
        dinner: its half width for each element, in Angstrom.
        nnn: a number of neighbours, which then sets each centre's cutoff.
        wmode: with `nnn`, 0 counts neighbours sharply and 1 smoothly.
        delta: the width of the smooth count, in Angstrom.
        trainable: True, "radii" or "weights" makes those attributes parameters.

    Example:
        >>> atoms = bulk("W", cubic=True)
        >>> snap = ts.SNAPDescriptor(["W"], rcutfac=4.7, twojmax=8)
        >>> snap(*ts.from_ase(atoms)).shape
        torch.Size([2, 55])
    """

    _read_only: ClassVar[tuple[str, ...]] = (*snap_keywords.SCALARS, "num_densities")
    _arguments_only = ("chem", "sinner", "dinner", "nnn", "wmode", "delta", "trainable")
    _chem: list[int]
    _sinner: list[float]
    _dinner: list[float]
    _density_definition: Tensor
    _coupled_definition: Tensor
    _invariants_definition: Tensor
    radii: Tensor
    weights: Tensor
    _is_settled = False

    def __init__(
        self,
        elements: str | Iterable[str | int],
        rcutfac: float,
        twojmax: int,
        *,
        radii: PerElement = 0.5,
        weights: PerElement = 1.0,
        rfac0: float = 0.99363,
        rmin0: float = 0.0,
        switchflag: bool | int = True,
        bzeroflag: bool | int = True,
        quadraticflag: bool | int = False,
        chem: ChemMap = False,
        bnormflag: bool | int = False,
        wselfallflag: bool | int = False,
        switchinnerflag: bool | int = False,
        sinner: PerElement | None = None,
        dinner: PerElement | None = None,
        nnn: int | None = None,
        wmode: bool | int = 0,
        delta: float = 0.001,
        trainable: bool | str | Iterable[str] = False,
    ) -> None:
        symbols = arguments.symbols(elements)
        rcutfac = arguments.real("rcutfac", rcutfac, positive=True)
        twojmax = arguments.integer("twojmax", twojmax, 0, MAX_TWOJMAX)
        num_densities, density_of = read_chem(chem, symbols)
        # `_redefine` sets the true cutoff, once the radii are known.
        super().__init__(symbols, rcutfac, num_densities**3 * len(momenta(twojmax)), 1)
        self.rcutfac, self.twojmax = rcutfac, twojmax
        self.num_densities, self._chem = num_densities, density_of
        self.rfac0 = arguments.real("rfac0", rfac0, positive=True)
        self.rmin0 = arguments.real("rmin0", rmin0)
        self.switchflag = arguments.flag("switchflag", switchflag)
        self.bzeroflag = arguments.flag("bzeroflag", bzeroflag)
        self.quadraticflag = arguments.flag("quadraticflag", quadraticflag)
        self.bnormflag = arguments.flag("bnormflag", bnormflag)
        self.wselfallflag = arguments.flag("wselfallflag", wselfallflag)
        self._set_inner_switch(switchinnerflag, sinner, dinner)
        self._set_neighbor_count(nnn, wmode, delta)
        if self.quadraticflag:
            self._append_products()
        self._check_feature_count()

        names = read_trainable(trainable)
        if names and nnn is not None:
            raise ValueError("trainable has no effect with nnn, which ignores radii and weights")
        self._trainable = bool(names)
        by_element = []
        for name, value in (("radii", radii), ("weights", weights)):
            values = arguments.per_element(name, value, self.elements, positive=name == "radii")
            by_element.append(values)
            tensor = torch.tensor(values, dtype=torch.float64)
            if name in names:
                self.register_parameter(name, nn.Parameter(tensor))
            else:
                self.register_buffer(name, tensor)
        self.point_type = len(self.elements)
        self._layout = MatrixLayout(twojmax, num_densities)
        self._redefine(*by_element)
        if self.rmin0 >= self._cutoff:
            raise ValueError(f"rmin0 must be below the cutoff {self._cutoff:g}, got {self.rmin0}")

    @classmethod
    def from_lammps(cls, line: str, elements: str | Iterable[str | int]) -> Self:
        """The descriptor of a LAMMPS compute.

        Args:
            line: a pasted `compute … sna/atom …` command, or that of another SNAP compute.
            elements: the chemical symbol of each of its types.
        """
        arguments.require_type("line", line, str, "text")
        names = arguments.symbols(elements)
        return cls(names, **snap_settings.parse_compute(line, len(names)))

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        other: str | os.PathLike[str] | None = None,
        *,
        elements: Iterable[str] | None = None,
    ) -> Self:
        """The descriptor of LAMMPS's potential files.

        Args:
            path: a `.mliap.descriptor`, a `.snapparam` or a `.snapcoeff`.
            other: the second of those last two, if its stem differs.
            elements: chemical symbols for the file's elements, in its order, if its names are not.
        """
        settings = snap_settings.read_descriptor(path, other, elements)
        with settings.blame():
            return cls(**settings.arguments)

    @property
    def labels(self) -> list[str]:
        """`B(n1,n2,n)`; with chem `B[densities](n1,n2,n)`; and products of those if quadratic."""
        names = [
            "+".join(
                e
                for e, its_density in zip(self.elements, self._chem, strict=True)
                if its_density == density
            )
            or f"#{density}"
            for density in range(self.num_densities)
        ]
        blocks = [f"[{','.join(block)}]" for block in itertools.product(names, repeat=3)]
        labels = [
            f"B{block}({n1},{n2},{n})"
            for block in (blocks if self.num_densities > 1 else [""])
            for n1, n2, n in momenta(self.twojmax)
        ]
        if self.quadraticflag:
            pairs = itertools.combinations_with_replacement(labels, 2)
            labels += [f"{a}^2/2" if a == b else f"{a}*{b}" for a, b in pairs]
        return labels

    @torch.jit.export
    def density(
        self,
        positions: Tensor,
        numbers: Tensor,
        cell: Tensor | None = None,
        pbc: Tensor | None = None,
        batch: Tensor | None = None,
    ) -> list[Tensor]:
        """Computes the first stage of SNAP: the density U of each atom's neighbours.

        The result has a complex tensor [N, densities, n + 1, n + 1] for each n from 0 to `twojmax`.
        It includes the centre's own contribution.

        Args:
            positions: [N, 3], in Angstrom; float32 or float64.
            numbers: [N], atomic numbers.
            cell: [3, 3] or [S, 3, 3], lattice vectors in rows, in Angstrom.
            pbc: [3] or [S, 3]; by default periodic if there is a cell.
            batch: [N], each atom's structure among S.
        """
        vectors, graph, _ = self._search(positions, numbers, cell, pbc, batch)
        edges = self._edges(vectors, graph)
        kernel = on_edges(self._density_definition, self._layout.density_width, graph)
        return self._layout.matrices(ops.features(edges, kernel))

    @torch.jit.export
    def coupled(self, density: list[Tensor]) -> Triples:
        """Computes the products Z of two densities U, from which the bispectrum is made.

        The result maps each feature's (n1, n2, n) to a complex tensor [N, densities, densities, n +
        1, n + 1].

        Args:
            density: matrices shaped like U. Only their part with U's symmetry counts.
        """
        halves = self._layout.halves(density)
        types = torch.zeros([halves.size(0)], dtype=torch.int64, device=halves.device)
        kernel = on_densities(self._coupled_definition, self._layout.coupled_width, types)
        matrices = self._layout.coupled(ops.features(halves, kernel))
        if not torch.jit.is_scripting():
            return dict(zip(self._layout.triples, matrices, strict=True))  # type: ignore[return-value]
        return Triples(self._layout.triples, matrices)

    @torch.jit.export
    def invariants(self, density: list[Tensor], numbers: Tensor) -> Tensor:
        """Computes the features [N, num_features] from a density U, such as `density` gives.

        Args:
            density: matrices shaped like U. Only their part with U's symmetry counts.
            numbers: [N], atomic numbers.
        """
        halves = self._layout.halves(density)
        return self._from_density(halves, numbers, self._invariants_definition)

    def _set_inner_switch(
        self, enabled: bool | int, sinner: PerElement | None, dinner: PerElement | None
    ) -> None:
        self.switchinnerflag = arguments.flag("switchinnerflag", enabled)
        if self.switchinnerflag and (sinner is None or dinner is None):
            raise ValueError("switchinnerflag needs both sinner and dinner")
        if not self.switchinnerflag and (sinner is not None or dinner is not None):
            raise ValueError("sinner and dinner need switchinnerflag")
        self._sinner = arguments.per_element(
            "sinner", 0 if sinner is None else sinner, self.elements
        )
        dinner = 1 if dinner is None else dinner
        self._dinner = arguments.per_element("dinner", dinner, self.elements, positive=True)

    def _set_neighbor_count(self, nnn: int | None, wmode: bool | int, delta: float) -> None:
        self._nnn = 0 if nnn is None else arguments.integer("nnn", nnn, 1, 10**9)
        if arguments.real("delta", delta) < 0.001:
            raise ValueError(f"delta must be at least 0.001, got {delta}")
        self._nnn_width = float(delta) if arguments.flag("wmode", wmode) and self._nnn else 0.0

    def _check_feature_count(self) -> None:
        for number, limit in (
            (self.kernel_width, MAX_FEATURES),
            (self.num_features, MAX_QUADRATIC_FEATURES),
        ):
            if number > limit:
                raise ValueError(
                    f"twojmax, chem and quadraticflag give {number} features, past the limit of {limit}"
                )

    def _redefine(self, radii: list[float], weights: list[float]) -> None:
        """Writes the definition of the ops from these and the attributes."""

        def pair_means(values: Any) -> np.ndarray:
            # The last row is for points that are not atoms: the neighbour alone decides.
            by_element = np.asarray(values, dtype=np.float64)
            return np.vstack([(by_element[:, None] + by_element) / 2, by_element])

        radii = arguments.per_element("radii", radii, self.elements, positive=True)
        weights = arguments.per_element("weights", weights, self.elements)
        cutoffs = self.rcutfac * (2 * pair_means(radii))
        pair_weights = np.broadcast_to(weights, cutoffs.shape)
        writer = DefinitionWriter()
        writer.integers(len(self.elements), self.twojmax, self.num_densities)
        writer.integers(
            self.bzeroflag, self.bnormflag, self.wselfallflag, *self._chem, self._chem[0]
        )
        writer.reals([self.rfac0, self.rmin0])
        writer.integers(self.switchflag, self.switchinnerflag)
        writer.reals(
            np.stack(
                [cutoffs, pair_weights, pair_means(self._sinner), pair_means(self._dinner)], -1
            )
        )
        self._define(writer.tensor(SNAP_FAMILY))
        for part in (Part.DENSITY, Part.COUPLED, Part.INVARIANTS):
            definition = writer.tensor(SNAP_FAMILY, part).to(self._definition.device)
            self._set_table(f"_{part.name.lower()}_definition", definition)
        self._cutoff = float(cutoffs.max())
        self._defined = [radii, weights]

    @torch.jit.unused
    def _follow_edits(self) -> None:
        """Makes a change of the buffers `radii` and `weights` take effect."""
        if self._trainable or is_tracing():
            return
        # On a GPU the comparison waits for the device, as the checks of `validate` do.
        radii, weights = self._buffers["radii"], self._buffers["weights"]  # faster than attributes
        assert radii is not None and weights is not None
        can_read = radii.is_cpu or (self.validate and not radii.is_meta)
        if can_read and [values_of(radii), values_of(weights)] != self._defined:
            self._read_buffers()

    def _read_buffers(self) -> None:
        if (values := [values_of(self.radii), values_of(self.weights)]) != self._defined:
            self._redefine(*values)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("radii", "weights") and name in self._buffers:
            if isinstance(value, nn.Parameter):
                raise ValueError(f"to learn {name}, make a new SNAPDescriptor with trainable=True")
            if not isinstance(value, Tensor) or value.shape != (len(self.elements),):
                numbers = arguments.per_element(
                    name, value, self.elements, positive=name == "radii"
                )
                value = getattr(self, name).new_tensor(numbers)
        super().__setattr__(name, value)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._follow_edits()
        super()._apply(fn, recurse)
        # `to_empty` drops the values, but these are settings.
        for name, values in zip(("radii", "weights"), self._defined, strict=True):
            if not self._trainable and not getattr(self, name).is_meta:
                self._buffers[name] = getattr(self, name).new_tensor(values)
        return self

    def _load_from_state_dict(self, *positional: Any, **keywords: Any) -> None:
        super()._load_from_state_dict(*positional, **keywords)
        if not (self.radii.is_meta or self.weights.is_meta):
            self._read_buffers()

    @internal
    def settings(self) -> dict[str, Any]:
        """Constructor arguments, as plain data, that give these numbers."""
        settings: dict[str, Any] = {"elements": list(self.elements)}
        settings |= {name: getattr(self, name) for name in snap_keywords.SCALARS if name != "chem"}
        settings.update(radii=self.radii.tolist(), weights=self.weights.tolist())
        settings["chem"] = [self.num_densities, *self._chem] if self.num_densities > 1 else False
        if self.switchinnerflag:
            settings.update(sinner=list(self._sinner), dinner=list(self._dinner))
        if self._nnn:
            settings.update(
                nnn=self._nnn, wmode=self._nnn_width > 0, delta=self._nnn_width or 0.001
            )
        return settings

    @internal
    def settle(self) -> None:
        """For a copy that is exported: its cutoff is then a number, which a trace can hold."""
        self._read_buffers()
        self._is_settled = True

    @internal
    def search_radius(self) -> float:
        if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript knows no class attribute)
            if self._is_settled:
                return self._cutoff
        if self._trainable:
            if not bool((self.radii > 0).all() & (self.radii + self.weights).isfinite().all()):
                raise ValueError("radii must stay positive, and radii and weights finite")
            return 2 * self.rcutfac * float(self.radii.detach().max())
        if not torch.jit.is_scripting():
            self._follow_edits()
        return self._cutoff

    @internal
    def indistinct_elements(self) -> list[str]:
        """The most elements that count exactly alike as neighbours, if there are at least two."""
        columns: list[list[Any]] = [self._chem, self._sinner, self._dinner]
        if not self._nnn:  # which ignores these two
            columns += [self.radii.tolist(), self.weights.tolist()]
        alike: dict[tuple[float, ...], list[str]] = {}
        for element, *settings in zip(self.elements, *columns, strict=True):
            alike.setdefault(tuple(settings), []).append(element)
        largest = max(alike.values(), key=len)
        return largest if len(largest) > 1 else []

    @internal
    def stage_arguments(self, graph: Graph) -> list[KernelArguments]:
        return [
            on_edges(self._density_definition, self._layout.density_width, graph),
            on_densities(self._coupled_definition, self._layout.coupled_width, graph.centre_types),
            on_densities(self._invariants_definition, self.kernel_width, graph.centre_types),
        ]

    @internal
    def whole_kernel(self, like: Tensor) -> WholeKernel | None:
        if len(self._widths) > 1 or self._nnn > 0 or self._trainable:
            return None
        if not torch.jit.is_scripting():
            self._follow_edits()
        return WholeKernel(self._definition, None)

    @internal
    def is_bare_kernel(self) -> bool:
        return super().is_bare_kernel() and not (self._nnn or self._trainable)

    def _edges(self, vectors: Tensor, graph: Graph) -> Tensor:
        """The vectors, with a cutoff and a weight each where the definition's do not apply."""
        if self._nnn > 0:
            cutoffs = adaptive_cutoff.edge_cutoffs(
                vectors, graph, edge_centres(graph), self._nnn, self._cutoff, self._nnn_width
            )
            weights = torch.ones_like(cutoffs)
        elif self._trainable:
            radii = self.radii.to(vectors.device)
            centre = graph.centre_types[edge_centres(graph)]
            neighbor = graph.atom_types[graph.neighbors]
            centre = torch.where(centre == self.point_type, neighbor, centre)
            cutoffs = self.rcutfac * (
                radii.index_select(0, centre) + radii.index_select(0, neighbor)
            )
            weights = self.weights.to(vectors.device).index_select(0, neighbor)
        else:
            if not torch.jit.is_scripting():
                self._follow_edits()
            return vectors
        return torch.cat([vectors, torch.stack([cutoffs, weights], 1).to(vectors.dtype)], 1)

    def _cutoff_gradients(self, vectors: Tensor, graph: Graph, centres: Tensor) -> Tensor:
        return adaptive_cutoff.cutoff_gradients(
            vectors, graph, centres, self._nnn, self._cutoff, self._nnn_width
        )

    def _by_vectors(self, vectors: Tensor, graph: Graph, gradient: Tensor) -> Tensor:
        """From the gradient by `_edges` to that by the vectors."""
        if self._nnn_width == 0:
            return gradient[:, :3]
        centres = edge_centres(graph)
        by_cutoff = sum_by_centre(gradient[:, 3:4], centres, graph)[centres]
        return gradient[:, :3] + by_cutoff * self._cutoff_gradients(vectors, graph, centres)

    def _native_features(self, vectors: Tensor, graph: Graph) -> tuple[Tensor, list[Tensor]]:
        return ops.features(self._edges(vectors, graph), self.kernel_arguments(graph)), []

    def _native_weighted(self, vectors: Tensor, graph: Graph, weights: Tensor) -> Tensor:
        edges, kernel = self._edges(vectors, graph), self.kernel_arguments(graph)
        if self._nnn > 0 or self._trainable:  # the edges then have a weight already
            return ops.features(torch.cat([edges[:, :4], edges[:, 4:] * weights], 1), kernel)
        return ops.weighted(edges, weights, None, kernel)

    def _native_gradient(
        self, vectors: Tensor, graph: Graph, kept: list[Tensor], beta: Tensor
    ) -> Tensor:
        gradient = ops.gradient(self._edges(vectors, graph), beta, self.kernel_arguments(graph))
        return self._by_vectors(vectors, graph, gradient)

    def _native_linear(self, vectors: Tensor, graph: Graph, beta: Tensor) -> tuple[Tensor, Tensor]:
        values, gradient = ops.linear(
            self._edges(vectors, graph), beta, self.kernel_arguments(graph)
        )
        return values, self._by_vectors(vectors, graph, gradient)

    def _native_jacobian(self, vectors: Tensor, graph: Graph) -> tuple[Tensor, Tensor]:
        edges = self._edges(vectors, graph).detach()
        kernel = self.kernel_arguments(graph)
        features, jacobian = ops.jacobian(edges, kernel)
        if self._nnn_width > 0:
            # An edge also moves its centre's cutoff, on which all of that centre's features depend.
            centres = edge_centres(graph)
            along_cutoff = torch.zeros_like(edges)
            along_cutoff[:, 3] = 1
            by_cutoff = ops.tangent(edges, along_cutoff, kernel)[centres]
            cutoff_gradients = self._cutoff_gradients(vectors, graph, centres)
            jacobian = jacobian + cutoff_gradients.unsqueeze(2) * by_cutoff.unsqueeze(1)
        return features, jacobian

    def _upgrade_version_1(self) -> None:
        super()._upgrade_version_1()
        self._rename(_densities="num_densities")
        self._layout = MatrixLayout(self.twojmax, self.num_densities).to(self.radii.device)
        self._redefine(self.radii.tolist(), self.weights.tolist())

    def _upgrade_version_2(self) -> None:
        super()._upgrade_version_2()
        self.num_channels = 1
