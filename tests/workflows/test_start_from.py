"""Going on from a fitted potential, with data that differs from its own."""

import functools

import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import bulk

import torchsnap as ts
from tests.support.helpers import assert_near, emt_frames, energy_of, labelled
from torchsnap import fitting
from torchsnap.fitting._auto.more_elements import with_more_elements

FREE = {"Cu": 3.51, "Au": 3.8}
ELEMENTS = {"linear": ["Cu"], "learned": ["Cu", "Au"]}
SETTINGS = {"linear": {"md_seconds": 0}, "learned": {"epochs": 15, "md_seconds": 0}}
both_methods = pytest.mark.parametrize("method", ELEMENTS)
pytestmark = pytest.mark.xdist_group("start_from")


@functools.cache
def first_fit(method):
    elements = ELEMENTS[method]
    form = {"max_degree": 9} if method == "linear" else {"epochs": 40}
    free = {symbol: FREE[symbol] for symbol in elements}
    return fitting.fit_auto(
        emt_frames(14, elements), "small", cutoff=4.5, free_atoms=free, md_seconds=0, **form
    ).potential


def continued(method, data, **keywords):
    return fitting.fit_auto(
        data, start_from=first_fit(method), **SETTINGS[method], **keywords
    ).potential


@both_methods
def test_another_zero_of_energy_moves_the_constants_and_nothing_else(method):
    shifts, frames = {"Cu": -1308.0, "Au": -902.0}, emt_frames(12, ELEMENTS[method], seed=1)
    shifted = [
        labelled(a, energy_shift=sum(shifts[symbol] for symbol in a.symbols)) for a in frames
    ]
    same, other = continued(method, frames), continued(method, shifted)
    for label in ("energy", "forces"):
        assert fitting.errors(other, shifted).rmse(label) < 1.5 * fitting.errors(same, frames).rmse(
            label
        )
    for symbol in ELEMENTS[method]:
        assert energy_of(same, Atoms(symbol)) == pytest.approx(FREE[symbol], abs=1e-10)
        assert energy_of(other, Atoms(symbol)) == pytest.approx(
            FREE[symbol] + shifts[symbol], abs=0.1
        )


@both_methods
def test_free_atoms_of_the_new_data_outrank_the_old(method):
    data = [*emt_frames(8, ELEMENTS[method], seed=1), fitting.Sample(Atoms("Cu"), 3.4)]
    assert energy_of(continued(method, data), Atoms("Cu")) == pytest.approx(3.4, abs=1e-10)


def with_close_pairs(elements):
    frames = emt_frames(6, elements, seed=2)
    for atoms, distance in zip(frames, np.linspace(1.7, 2.1, 6), strict=True):
        atoms.symbols[:2] = "Cu"
        atoms.set_distance(0, 1, distance, mic=True)
    return [labelled(atoms) for atoms in frames]


def core_start(potential):
    copper = potential.elements.index("Cu")
    return potential.core.spec.bonds[copper][copper].rcut_in


@both_methods
def test_the_core_moves_inside_closer_data_and_only_then(method):
    old = emt_frames(14, ELEMENTS[method])
    assert core_start(continued(method, old)) == core_start(first_fit(method)) > 1.7
    assert core_start(continued(method, old + with_close_pairs(ELEMENTS[method]))) == pytest.approx(
        0.85 * 1.7
    )


def test_a_continued_linear_fit_is_as_good_as_a_new_one_and_has_no_hole():
    data = emt_frames(14, ["Cu"]) + with_close_pairs(["Cu"])
    fresh = fitting.fit_auto(
        data, "small", cutoff=4.5, max_degree=9, free_atoms={"Cu": 3.51}
    ).potential
    potential = continued("linear", data)
    assert fitting.errors(potential, data).rmse("forces") < 2 * fitting.errors(fresh, data).rmse(
        "forces"
    )
    for lattice, constant in (("fcc", 3.6), ("bcc", 2.86), ("sc", 2.4)):
        energies = [
            energy_of(potential, bulk("Cu", lattice, a=constant * s))
            for s in np.geomspace(0.5, 2, 41)
        ]
        assert min(energies) > -0.1  # EMT's lowest is -0.007 eV


def test_embedded_elements_take_a_new_one(tmp_path):
    start, structures = first_fit("learned"), ts.from_ase(emt_frames(3, seed=3))
    wider = with_more_elements(start, [*start.elements, "Ag"])
    assert_near(wider(*structures)["forces"], start(*structures)["forces"], 1e-12)
    data, test = (emt_frames(count, ["Cu", "Au", "Ag"], seed) for count, seed in ((72, 4), (6, 5)))
    potential = fitting.fit_auto(data, start_from=start, epochs=40, md_seconds=0).potential
    assert potential.elements == ["Au", "Cu", "Ag"] and start.elements == ["Au", "Cu"]
    assert fitting.errors(potential, test).rmse("forces") < 0.7 * fitting.errors(wider, test).rmse(
        "forces"
    )
    (path,) = ts.save(potential, tmp_path / "it.npz")
    assert torch.equal(ts.load(path)(*structures)["forces"], potential(*structures)["forces"])


def test_other_potentials_refuse_a_new_element():
    with pytest.raises(ValueError, match=r"\['Au'\].*embedded elements"):
        continued("linear", emt_frames(6))


def test_a_held_free_atom_may_have_features():
    """SNAP without bzeroflag gives an isolated atom features that are not zero."""
    snap, frames = ts.SNAPDescriptor(["Cu"], 4.4, 4, bzeroflag=False), emt_frames(12, ["Cu"])
    start = fitting.fit_linear(snap, frames[:4], ridge=1e-6).potential
    potential = fitting.fit_auto(frames, start_from=start, free_atoms={"Cu": 3.51}).potential
    assert energy_of(potential, Atoms("Cu")) == pytest.approx(3.51, abs=1e-9)
    assert fitting.errors(potential, frames).rmse("energy") < 0.03
