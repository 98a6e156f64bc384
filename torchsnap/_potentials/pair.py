"""A two-body term that reaches further than a potential's many-body part."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common.internal import internal
from .._common.structures import on_device
from .._descriptors.ace.definition import write_definition
from .._descriptors.ace.generated import generate_spec
from .._descriptors.module import Float64Module
from .._descriptors.neighbors import Graph, on_edges
from .._native import ops
from .base import EnergyModule

PAIR_SPLINE_STEP = 0.01  # Angstrom


class PairTerm(EnergyModule, Float64Module):
    """E_i = sum over neighbours j of s(r) sum over n of c[type i, type j, n] g_n(r).

    The g_n are ACE's spherical Bessel functions. The step s rises from 0 to 1, so the term leaves
    short distances to the many-body part and its core.

    Args:
        cutoff: in Angstrom.
        rise: the two distances between which s rises, in Angstrom.
        coefficients: c, in eV.
    """

    __jit_ignored_attributes__ = ["_settings"]  # noqa: RUF012
    _definition: Tensor

    def __init__(
        self, elements: Iterable[str], cutoff: float, rise: tuple[float, float], coefficients: Any
    ) -> None:
        super().__init__(elements, float(cutoff))
        table, (start, end) = np.array(coefficients, dtype=float), map(float, rise)
        count = len(self.elements)
        if table.ndim != 3 or table.shape[:2] != (count, count) or not np.isfinite(table).all():
            raise ValueError(f"coefficients must be finite, and of shape [{count}, {count}, any]")
        self._settings = {
            "cutoff": self._cutoff,
            "rise": [start, end],
            "coefficients": table.tolist(),
        }
        spec = generate_spec(
            self.elements, cutoff, [table.shape[2]], 0, lmin=0, max_degree=None, parity="even",
            radial_basis="SBessel", radial_decay=1.0, inner_cutoff=end, inner_width=end - start,
            spline_step=PAIR_SPLINE_STEP, embed=False, within_channels=False,
        )  # fmt: skip
        spec.functions = [
            [
                dataclasses.replace(f, coefficients=f.coefficients * row[f.mus[0], f.ns[0] - 1])
                for f in functions
            ]
            for functions, row in zip(spec.functions, table, strict=True)
        ]
        # The features are then the sum, and a core repulsion that is zero.
        self._set_table("_definition", write_definition(spec, 2, as_densities=True))

    @internal
    def definition(self, device: torch.device) -> Tensor:
        """That of a descriptor whose first feature is the energy."""
        return on_device(self._definition, device)

    @internal
    def settings(self) -> dict[str, Any]:
        """The arguments beside the elements, as plain data."""
        return self._settings

    @internal
    def edge_energies(self, vectors: Tensor, graph: Graph) -> tuple[Tensor, Tensor]:
        beta = torch.nn.functional.pad(vectors.new_ones([graph.centre_types.size(0), 1]), [0, 1])
        return ops.linear(vectors, beta, on_edges(self._definition, 2, graph))
