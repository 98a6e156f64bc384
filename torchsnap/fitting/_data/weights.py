"""How much each label counts in a fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from ..._common import arguments

LABELS = ("energy", "forces", "stress")


@dataclass(frozen=True)
class Weights:
    """How much the errors of energy, forces and stress count in a fit.

    As in FitSNAP, each factor multiplies its error before that is squared.

    Args:
        energy: on the energy per atom, in eV.
        forces: on each force component, in eV/Angstrom.
        stress: on each Voigt component of the stress, in eV/Angstrom^3.
    """

    energy: float = 50.0
    forces: float = 1.0
    stress: float = 5.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if arguments.real(f"the {name} weight", value) < 0:
                raise ValueError(f"the {name} weight must not be negative, got {value}")


def read_weights(
    weights: Weights | None, by_group: Mapping[str, Weights] | None
) -> tuple[Weights, Mapping[str, Weights]]:
    """The arguments `weights` and `group_weights` of a fit, with their defaults."""
    arguments.require_type("weights", weights, Weights | None, "a fitting.Weights")
    arguments.require_type("group_weights", by_group, Mapping | None, "a dict by group")
    for group, of_group in (by_group or {}).items():
        arguments.require_type(f"group_weights['{group}']", of_group, Weights, "a fitting.Weights")
    return weights or Weights(), by_group or {}
