"""TorchSimModel, in the real TorchSim."""

import numpy as np
import pytest
import torch
import torch_sim
from torch_sim.models.interface import validate_model_outputs

import torchsnap as ts
from tests.support.helpers import (
    assert_near,
    crystal,
    emt_frames,
    random_potential,
    small_descriptor,
)
from tests.support.own_models import TwoLayers, with_terms
from tests.support.processes import python

CPU = torch.device("cpu")


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_torchsims_validator(dtype):
    potential = random_potential(ts.SNAPDescriptor(["Si", "Fe", "Mg", "C", "H"], 4.0, 2), "MLP")
    validate_model_outputs(ts.TorchSimModel(potential, dtype=dtype), CPU, dtype)


@pytest.mark.parametrize("is_periodic", [True, False])
def test_a_batch_of_triclinic_cells(is_periodic):
    potential = random_potential(small_descriptor("ace"))
    frames = [crystal(), crystal(repeat=2, seed=1)]
    for atoms in frames:
        atoms.pbc = is_periodic
    outputs = ts.TorchSimModel(potential)(torch_sim.io.atoms_to_state(frames, CPU, torch.float64))
    expected = potential(*ts.from_ase(frames))
    for name in ("energy", "forces", "stress"):
        assert_near(outputs[name], expected[name], 1e-12)


def test_batched_relaxation_and_md():
    frames = emt_frames(30, ["Cu"])
    potential = ts.fitting.fit_linear(
        ts.SNAPDescriptor(["Cu"], 4.4, 4), frames, ridge=1e-8
    ).potential
    model = ts.TorchSimModel(potential)
    # The names are those of TorchSim 0.3, or else of later releases.
    is_old = not hasattr(torch_sim, "Optimizer")
    relaxed = torch_sim.optimize(
        frames[:3],
        model,
        optimizer=torch_sim.optimizers.fire if is_old else torch_sim.Optimizer.fire,
        convergence_fn=lambda state, *_: torch.full((3,), bool(state.forces.abs().max() < 0.01)),
    )
    for atoms in relaxed.to_atoms():
        assert np.abs(ts.Calculator(potential).get_forces(atoms)).max() < 0.01
    moved = torch_sim.integrate(
        relaxed,
        model,
        integrator=torch_sim.integrators.nve if is_old else torch_sim.Integrator.nve,
        n_steps=20,
        temperature=300,
        timestep=0.002,
    )
    assert (moved.energy > relaxed.energy).all()
    assert_near(moved.energy, potential(*ts.from_ase(moved.to_atoms()))["energy"], 1e-10)


def test_without_torchsim_the_message_has_the_install_command():
    program = (
        "import sys; sys.modules['torch_sim'] = None\nfrom torchsnap import *\nTorchSimModel(None)"
    )
    assert "pip install --upgrade torch-sim-atomistic" in python("-c", program, check=False).stderr


def test_a_model_of_ones_own():
    model, frames = with_terms(TwoLayers), [crystal(), crystal(repeat=2, seed=1)]
    outputs = ts.TorchSimModel(model)(torch_sim.io.atoms_to_state(frames, CPU, torch.float64))
    expected = model(*ts.from_ase(frames))
    for name in ("energy", "forces", "stress"):
        assert_near(outputs[name], expected[name], 1e-12)
