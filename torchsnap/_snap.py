"""The SNAP bispectrum descriptor."""

import itertools
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from . import _arguments, _neighbor_count, _quadratic
from ._arguments import PerElement
from ._definition import DefinitionWriter
from ._descriptor import AtomDescriptor
from ._formats import snap_settings
from ._graph import Graph, edge_centres, sum_by_centre

MAX_TWOJMAX = 20
MAX_FEATURES = 50_000
MAX_QUADRATIC_FEATURES = 1_000_000
_FAMILY = 1

ChemMap = bool | int | Sequence[int] | Mapping[str, int]


def momenta(twojmax: int) -> list[tuple[int, int, int]]:
    """The (n1, n2, n) of the components, in LAMMPS's order."""
    return [
        (n1, n2, n)
        for n1 in range(twojmax + 1)
        for n2 in range(n1 + 1)
        for n in range(n1 + n2 % 2, min(twojmax, n1 + n2) + 1, 2)
    ]


def _read_chem(chem: ChemMap, elements: list[str]) -> tuple[int, list[int]]:
    """The number of densities, and the density of each element."""
    chem = _arguments.plain(chem)
    if isinstance(chem, Mapping):
        if set(chem) != set(elements):
            raise ValueError(f"chem must have the keys {elements}, got {list(chem)}")
        chem = [chem[element] for element in elements]
    if isinstance(chem, str) or not isinstance(chem, Sequence):
        separate = _arguments.flag("chem", chem)
        return (len(elements), list(range(len(elements)))) if separate else (1, [0] * len(elements))
    values = [_arguments.integer("chem", value, 0, 128) for value in chem]
    if len(values) == len(elements):
        return max(values) + 1, values
    if len(values) == len(elements) + 1 and max(values[1:]) < values[0]:
        return values[0], values[1:]
    raise ValueError(
        f"chem must give a density for each of {elements}, optionally after their count; got {chem}"
    )


def _read_trainable(trainable: bool | str | Iterable[str]) -> list[str]:
    if not isinstance(trainable, Iterable):
        return ["radii", "weights"] if _arguments.flag("trainable", trainable) else []
    names = [trainable] if isinstance(trainable, str) else list(trainable)
    if not set(names) <= {"radii", "weights"}:
        raise ValueError(f"trainable can name 'radii' and 'weights', got {names}")
    return names


class SNAPDescriptor(AtomDescriptor):
    """The bispectrum components of LAMMPS's `compute sna/atom`.

    The keywords have LAMMPS's names and defaults; docs/conventions.md has the formulas.

    Args:
        elements: chemical symbols, in the order of LAMMPS's types.
        rcutfac: the cutoff of a pair is rcutfac * (R_i + R_j).
        twojmax: twice the highest angular momentum, from 0 to 20.
        radii, weights, sinner, dinner: one number for all elements, a list, or a dict by symbol.
        chem: True for one density per element, or each element's density as a list or dict. As in
            LAMMPS, the list may start with the number of densities.
        nnn: a number of neighbours, which then sets each centre's cutoff.
        trainable: True, "radii" or "weights" makes those attributes parameters.
    """

    _chem: list[int]
    _sinner: list[float]
    _dinner: list[float]
    radii: Tensor
    weights: Tensor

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
        super().__init__(elements)
        self.rcutfac = _arguments.real("rcutfac", rcutfac, positive=True)
        self.twojmax = _arguments.integer("twojmax", twojmax, 0, MAX_TWOJMAX)
        self.rfac0 = _arguments.real("rfac0", rfac0, positive=True)
        self.rmin0 = _arguments.real("rmin0", rmin0)
        self.switchflag = _arguments.flag("switchflag", switchflag)
        self.bzeroflag = _arguments.flag("bzeroflag", bzeroflag)
        self.quadraticflag = _arguments.flag("quadraticflag", quadraticflag)
        self.bnormflag = _arguments.flag("bnormflag", bnormflag)
        self.wselfallflag = _arguments.flag("wselfallflag", wselfallflag)
        self._densities, self._chem = _read_chem(chem, self.elements)
        self._set_inner_switch(switchinnerflag, sinner, dinner)
        self._set_neighbor_count(nnn, wmode, delta)
        self._set_feature_count()

        names = _read_trainable(trainable)
        if names and nnn is not None:
            raise ValueError("trainable has no effect with nnn, which ignores radii and weights")
        self._trainable = bool(names)
        for name, value in (("radii", radii), ("weights", weights)):
            values = _arguments.per_element(name, value, self.elements, positive=name == "radii")
            tensor = torch.tensor(values, dtype=torch.float64)
            if name in names:
                self.register_parameter(name, nn.Parameter(tensor))
            else:
                self.register_buffer(name, tensor)
        self._point_type = len(self.elements)
        self._redefine()
        if self.rmin0 >= self._cutoff:
            raise ValueError(f"rmin0 must be below the cutoff {self._cutoff:g}, got {self.rmin0}")

    @classmethod
    def from_lammps(cls, line: str, elements: str | Iterable[str | int]) -> Self:
        """The descriptor of a pasted `compute … sna/atom …` line, whose types are `elements`."""
        _arguments.require_type("line", line, str, "text")
        names = _arguments.symbols(elements)
        return cls(names, **snap_settings.parse_compute(line, len(names)))

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        other: str | os.PathLike[str] | None = None,
        *,
        elements: Iterable[str] | None = None,
    ) -> Self:
        """The descriptor of a `.mliap.descriptor`, or of a `.snapparam` and its `.snapcoeff`.

        Of that pair, one path is enough if the other has the same stem. `elements` replaces the
        file's names, in its order, where they are not chemical symbols.
        """
        settings = snap_settings.read_descriptor(path, other, elements)
        with settings.blame():
            return cls(**settings.arguments)

    @property
    def labels(self) -> list[str]:
        """`B(n1,n2,n)`; with chem `B[densities](n1,n2,n)`; and products of those if quadratic."""
        names = [
            "+".join(e for e, own in zip(self.elements, self._chem, strict=True) if own == density)
            or f"#{density}"
            for density in range(self._densities)
        ]
        blocks = [f"[{','.join(block)}]" for block in itertools.product(names, repeat=3)]
        labels = [
            f"B{block}({n1},{n2},{n})"
            for block in (blocks if self._densities > 1 else [""])
            for n1, n2, n in momenta(self.twojmax)
        ]
        if self.quadraticflag:
            pairs = itertools.combinations_with_replacement(labels, 2)
            labels += [f"{a}^2/2" if a == b else f"{a}*{b}" for a, b in pairs]
        return labels

    def _set_inner_switch(
        self, enabled: bool | int, sinner: PerElement | None, dinner: PerElement | None
    ) -> None:
        self.switchinnerflag = _arguments.flag("switchinnerflag", enabled)
        if self.switchinnerflag and (sinner is None or dinner is None):
            raise ValueError("switchinnerflag needs both sinner and dinner")
        if not self.switchinnerflag and (sinner is not None or dinner is not None):
            raise ValueError("sinner and dinner need switchinnerflag")
        self._sinner = _arguments.per_element(
            "sinner", 0 if sinner is None else sinner, self.elements
        )
        dinner = 1 if dinner is None else dinner
        self._dinner = _arguments.per_element("dinner", dinner, self.elements, positive=True)

    def _set_neighbor_count(self, nnn: int | None, wmode: bool | int, delta: float) -> None:
        self._nnn = 0 if nnn is None else _arguments.integer("nnn", nnn, 1, 10**9)
        if _arguments.real("delta", delta) < 0.001:
            raise ValueError(f"delta must be at least 0.001, got {delta}")
        self._nnn_width = float(delta) if _arguments.flag("wmode", wmode) and self._nnn else 0.0

    def _set_feature_count(self) -> None:
        count = self._densities**3 * len(momenta(self.twojmax))
        self._kernel_features = count
        self.num_features = _quadratic.expanded_count(count) if self.quadraticflag else count
        for number, limit in ((count, MAX_FEATURES), (self.num_features, MAX_QUADRATIC_FEATURES)):
            if number > limit:
                raise ValueError(
                    f"twojmax, chem and quadraticflag give {number} features, past the limit of {limit}"
                )

    def _redefine(self) -> None:
        """Writes the definition of the ops from the attributes."""

        def pair_means(values: Any) -> np.ndarray:
            # The last row is for points that are not atoms: the neighbour alone decides.
            own = np.asarray(values, dtype=np.float64)
            return np.vstack([(own[:, None] + own) / 2, own])

        radii = _arguments.per_element("radii", self.radii, self.elements, positive=True)
        cutoffs = self.rcutfac * (2 * pair_means(radii))
        weights = np.broadcast_to(self.weights.tolist(), cutoffs.shape)
        writer = DefinitionWriter(_FAMILY)
        writer.integers(len(self.elements), self.twojmax, self._densities)
        writer.integers(
            self.bzeroflag, self.bnormflag, self.wselfallflag, *self._chem, self._chem[0]
        )
        writer.reals([self.rfac0, self.rmin0])
        writer.integers(self.switchflag, self.switchinnerflag)
        writer.reals(
            np.stack([cutoffs, weights, pair_means(self._sinner), pair_means(self._dinner)], -1)
        )
        self._define(writer.tensor(), self._kernel_features)
        self._cutoff = float(cutoffs.max())

    def _load_from_state_dict(self, *arguments: Any, **keywords: Any) -> None:
        super()._load_from_state_dict(*arguments, **keywords)
        self._redefine()

    def _settings(self) -> dict[str, Any]:
        """Constructor arguments, as plain data, that give these numbers."""
        names = ["rcutfac", "twojmax", "rfac0", "rmin0", "switchflag", "bzeroflag", "quadraticflag"]
        names += ["bnormflag", "wselfallflag", "switchinnerflag"]
        settings = {"elements": list(self.elements)} | {name: getattr(self, name) for name in names}
        settings.update(radii=self.radii.tolist(), weights=self.weights.tolist())
        settings["chem"] = [self._densities, *self._chem] if self._densities > 1 else False
        if self.switchinnerflag:
            settings.update(sinner=list(self._sinner), dinner=list(self._dinner))
        if self._nnn:
            settings.update(
                nnn=self._nnn, wmode=self._nnn_width > 0, delta=self._nnn_width or 0.001
            )
        return settings

    def _search_radius(self) -> float:
        if self._trainable:
            if not bool((self.radii > 0).all() & (self.radii + self.weights).isfinite().all()):
                raise ValueError("radii must stay positive, and radii and weights finite")
            return 2 * self.rcutfac * float(self.radii.detach().max())
        return self._cutoff

    def _is_bare_kernel(self) -> bool:
        return not (self.quadraticflag or self._nnn or self._trainable)

    def _edges(self, vectors: Tensor, graph: Graph) -> Tensor:
        """The vectors, with a cutoff and a weight each where the definition's do not apply."""
        if self._nnn > 0:
            cutoffs = _neighbor_count.edge_cutoffs(
                vectors, graph, edge_centres(graph), self._nnn, self._cutoff, self._nnn_width
            )
            weights = torch.ones_like(cutoffs)
        elif self._trainable:
            radii = self.radii.to(vectors.device)
            own = graph.centre_types[edge_centres(graph)]
            other = graph.atom_types[graph.neighbors]
            own = torch.where(own == self._point_type, other, own)
            cutoffs = self.rcutfac * (radii.index_select(0, own) + radii.index_select(0, other))
            weights = self.weights.to(vectors.device).index_select(0, other)
        else:
            return vectors
        return torch.cat([vectors, torch.stack([cutoffs, weights], 1).to(vectors.dtype)], 1)

    def _through_cutoff(self, vectors: Tensor, graph: Graph, centres: Tensor) -> Tensor:
        return _neighbor_count.cutoff_gradients(
            vectors, graph, centres, self._nnn, self._cutoff, self._nnn_width
        )

    def _by_vectors(self, vectors: Tensor, graph: Graph, gradient: Tensor) -> Tensor:
        """From the gradient by `_edges` to that by the vectors."""
        if self._nnn_width == 0:
            return gradient[:, :3]
        centres = edge_centres(graph)
        by_cutoff = sum_by_centre(gradient[:, 3:4], centres, graph)[centres]
        return gradient[:, :3] + by_cutoff * self._through_cutoff(vectors, graph, centres)

    def _features(self, vectors: Tensor, graph: Graph) -> Tensor:
        features = self._run_features(self._edges(vectors, graph), graph)
        return _quadratic.expand(features) if self.quadraticflag else features

    def _pullback(self, vectors: Tensor, graph: Graph, features: Tensor, beta: Tensor) -> Tensor:
        if self.quadraticflag:
            beta = _quadratic.contract(features[:, : self._kernel_features], beta)
        gradient = self._run_backward(self._edges(vectors, graph), graph, beta)
        return self._by_vectors(vectors, graph, gradient)

    def _linear(self, vectors: Tensor, graph: Graph, beta: Tensor) -> tuple[Tensor, Tensor]:
        if self.quadraticflag:
            features = self._features(vectors, graph)
            return (features * beta).sum(1), self._pullback(vectors, graph, features, beta)
        values, gradient = self._run_linear(self._edges(vectors, graph), graph, beta)
        return values, self._by_vectors(vectors, graph, gradient)

    def _jacobian(self, vectors: Tensor, graph: Graph) -> tuple[Tensor, Tensor]:
        edges = self._edges(vectors, graph).detach()
        features, slopes = self._run_jacobian(edges, graph)
        if self._nnn_width > 0:
            centres = edge_centres(graph)
            widening = torch.zeros_like(edges)
            widening[:, 3] = 1
            by_cutoff = torch.ops.torchsnap.descriptor_tangent(
                edges, widening, *self._setting(graph)
            )
            moves = self._through_cutoff(vectors, graph, centres)
            slopes = slopes + moves.unsqueeze(2) * by_cutoff[centres].unsqueeze(1)
        if self.quadraticflag:
            slopes = _quadratic.expand_slopes(features[edge_centres(graph)], slopes)
            features = _quadratic.expand(features)
        return features, slopes
