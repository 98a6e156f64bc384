"""The numbers behind the automatic fit's priors. docs/reference/methods.md has their formulas."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class CorePrior:
    """Where ZBL takes over from the fitted model."""

    # Of the data's shortest distance. MD comes somewhat closer than any data, and should not feel it.
    start: float = 0.85
    # Of the centre element's least starting distance. A narrower switch makes large forces.
    width: float = 0.25
    # Of the cutoff, which the start must stay below.
    latest_start: float = 0.9


@dataclass(frozen=True)
class ProbePrior:
    """Structures far outside the data, and the inequalities that they must obey."""

    # Probes in a draw. Together they have about a hundred atoms, and cost less than a batch.
    dimers: int = 16
    crystals: int = 16
    scaled_samples: int = 2
    close_pairs: int = 1
    # Atoms. A compressed cell has many neighbours, so only small ones are scaled, if there are any.
    # If all are above the second size, they are drawn as much less often as they exceed the first.
    small_structure: int = 24
    largest_structure: int = 128

    # Of a pair's shortest distance in the data. Further in, the core alone decides.
    closest_dimer: float = 0.28
    # The range of the factors on a crystal's lengths, which covers the report's curves.
    least_scale: float = 0.55
    most_scale: float = 2.1
    # The share of scaled probes that are compressed, since that is where most holes are.
    compressed_share: float = 0.7
    # The share of crystals that are sheared too, and the standard deviation of that strain.
    sheared_share: float = 0.4
    shear: float = 0.05
    # A structure whose lengths are below this share of the data's has to push back.
    squeezed: float = 0.88
    # A close pair is one atom and one of its so many nearest, at this range of shares of their distance.
    pair_neighbors: int = 6
    closest_pair: float = 0.6
    furthest_pair: float = 0.9

    # Angstrom. The least push, in eV per atom and unit of strain, is this length times the data's
    # RMS force. That is far below any true stiffness, so it forbids holes and little else.
    push_length: float = 0.3
    # eV/Angstrom. It stands in for the RMS force of data that is all relaxed, or has no forces.
    least_force: float = 0.1
    # eV per atom, by which the floor lies below the data's lowest energy, to allow for fitting error.
    floor_allowance: float = 0.01
    # The floor rises by so many pushes for each unit of strain outside the data, up to this strain.
    # Beyond that a stretched crystal has come apart, and its energy is level.
    floor_slope: float = 3.0
    floor_strain: float = 0.2
    # The floor of a close pair rises by so many pushes for each unit of its share of the distance.
    pair_slope: float = 10.0
    # A cluster has no volume, and counts as inside the data up to this strain.
    cluster_strain: float = 0.05
    # Data that is all hot may truly lie above a crystal. So within this strain there is no floor,
    # unless the lowest structure is cold: its RMS force is below this share of the data's.
    hot_strain: float = 0.03
    cold_force: float = 0.2

    # In a frame of MD, a pair has to repel below this share of its shortest distance in the data.
    # A pair that never comes within the length, in Angstrom, tells nothing by its shortest distance.
    crowded: float = 0.92
    meeting_length: float = 4.0
    # A molecule's bond has to pull back between these multiples of its two covalent radii.
    stretched: float = 1.33
    broken: float = 1.85
    # The least repulsion, in eV/Angstrom, is this times the share by which the pair is too close.
    # A missing force counts as an energy over the length, in Angstrom.
    repulsion: float = 8.0
    repulsion_length: float = 0.1
    # Training draws frames of so many atoms in every so many steps. Their mean penalty has this
    # weight, beside 1 on the logarithm of the data's loss.
    md_atoms: int = 200
    md_period: int = 2
    md_weight: float = 0.05

    # The strain over which a missing push is counted as an energy.
    push_strain: float = 0.1
    # Violations are per atom up to this size, so that a hole in a large cell is not averaged away.
    most_atoms_averaged: int = 8
    # eV per atom. In training, a larger violation counts only logarithmically.
    slight_violation: float = 0.05
    # Training draws probes in every so many steps, and tries so many violated ones again.
    period: int = 5
    retried: int = 8


@dataclass(frozen=True)
class SubstitutionPrior:
    """Swaps of alike metals, which carry an alloy's data over to other compositions."""

    # The most that the logarithms of two covalent radii differ by. Hume-Rothery's rule for solid
    # solutions allows 15% in size.
    alike: float = 0.11
    atoms: int = 50  # in a draw, which is evaluated three times
    # On the change of the forces itself, beside 1 on the failure of two changes to add up.
    change_weight: float = 0.02
    weight: float = 0.5  # on the logarithm of this loss, beside 1 on that of the data's
    period: int = 2  # steps


@dataclass(frozen=True)
class SmoothnessPrior:
    """The penalty on weights."""

    # A step in l counts as so many in n, as in the smoothness prior of ACEpotentials.jl.
    angular_degree: float = 1.5
    # On what one element, or one pair, has beside the shared weights. It is far above the ridge, so
    # that an element with little data stays near the others.
    own_weights: float = 100.0
    # Times the ridge, on the curvature of the radial functions. Without it they swing wildly just
    # inside the data's shortest distance, where it costs them nothing.
    radial: float = 10.0


CORE, PROBES = CorePrior(), ProbePrior()
SUBSTITUTION, SMOOTHNESS = SubstitutionPrior(), SmoothnessPrior()
