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
    # Atoms. A compressed cell has many neighbours, so only those this small are scaled, if any are.
    small_structure: int = 24
    # Atoms. If all cells are larger, they are drawn less often, in proportion to their size.
    largest_structure: int = 128

    # Of a pair's shortest distance in the data. Further in, the core alone decides.
    closest_dimer: float = 0.28
    # The least factor on a crystal's lengths. With the next, it covers the report's curves.
    least_scale: float = 0.55
    most_scale: float = 2.1  # the largest
    # The share of scaled probes that are compressed, since that is where most holes are.
    compressed_share: float = 0.7
    sheared_share: float = 0.4  # of the crystals, since a hole may need a lower symmetry
    shear: float = 0.05  # the standard deviation of that strain
    # A structure whose lengths are below this share of the data's has to push back.
    squeezed: float = 0.88
    pair_neighbors: int = 6  # the nearest of an atom, of which one makes a close pair with it
    closest_pair: float = 0.6  # of their usual distance; further in, the core decides
    furthest_pair: float = 0.9  # of their usual distance; further out, the data decides

    # Angstrom. The least push, in eV per atom and unit of strain, is this length times the data's
    # RMS force. That is far below any true stiffness, so it forbids holes and little else.
    push_length: float = 0.3
    # eV/Angstrom. It stands in for the RMS force of data that is all relaxed, or has no forces.
    least_force: float = 0.1
    # eV per atom, by which the floor lies below the data's lowest energy, to allow for fitting error.
    floor_allowance: float = 0.01
    floor_slope: float = 3.0  # pushes by which the floor rises for a unit of strain past the data
    floor_strain: float = 0.2  # where it stops rising, since a stretched crystal has come apart
    pair_slope: float = 10.0  # pushes by which a close pair's floor rises over its whole distance
    # A cluster has no volume, and counts as inside the data up to this strain.
    cluster_strain: float = 0.05
    # Data that is all hot may truly lie above a crystal, so it has no floor within this strain.
    hot_strain: float = 0.03
    # Of the data's RMS force. If that of the lowest structure is less, the data is not all hot.
    cold_force: float = 0.2

    # In a frame of MD, a pair has to repel below this share of its shortest distance in the data.
    crowded: float = 0.92
    # Angstrom. A pair that never comes this close tells nothing by its shortest distance.
    meeting_length: float = 4.0
    stretched: float = 1.33  # times its two covalent radii, from which a bond has to pull back
    broken: float = 1.85  # the same, from which it has broken and need not
    # eV/Angstrom. The least repulsion is this times the share by which the pair is too close.
    repulsion: float = 8.0
    repulsion_length: float = 0.1  # Angstrom, over which a missing force counts as an energy
    md_atoms: int = 200  # in a draw of MD's frames, which then costs less than a batch
    md_period: int = 2  # training steps from one such draw to the next
    md_weight: float = 0.05  # on their mean penalty, beside 1 on the logarithm of the data's loss

    # The strain over which a missing push is counted as an energy.
    push_strain: float = 0.1
    # Violations are per atom up to this size, so that a hole in a large cell is not averaged away.
    most_atoms_averaged: int = 8
    # eV per atom. In training, a larger violation counts only logarithmically.
    slight_violation: float = 0.05
    period: int = 5  # training steps from one draw of probes to the next
    retried: int = 8  # violated probes that the next draw tries again, so that a hole is not lost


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

    # The steps in n that one in l counts as, as in the smoothness prior of ACEpotentials.jl.
    angular_degree: float = 1.5
    # On what one element, or one pair, has beside the shared weights. It is far above the ridge, so
    # that an element with little data stays near the others.
    own_weights: float = 100.0
    # Times the ridge, on the curvature of the radial functions. Without it they swing wildly just
    # inside the data's shortest distance, where it costs them nothing.
    radial: float = 10.0


CORE = CorePrior()
PROBES = ProbePrior()
SUBSTITUTION = SubstitutionPrior()
SMOOTHNESS = SmoothnessPrior()
