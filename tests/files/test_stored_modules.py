"""Whole modules, state dicts and other objects, as `torch.save` and `pickle` stored them.

The files are never written again. `expected.npz` holds what each module gave when it was stored.
"""

import gzip
import io
import pickle

import numpy as np
import pytest
import torch
from ase import Atoms

import torchsnap as ts
from tests.support.helpers import (
    DATA,
    ELEMENTS,
    INNER,
    assert_near,
    random_potential,
    small_descriptor,
)
from tests.support.processes import python

FOLDER = DATA / "formats" / "v1" / "modules"
EXPECTED = np.load(FOLDER / "expected.npz")
_STRUCTURE = np.load(FOLDER.parent / "expected.npz")
ATOMS = Atoms(_STRUCTURE["numbers"], _STRUCTURE["positions"], cell=_STRUCTURE["cell"], pbc=True)
STRUCTURES = ts.from_ase(ATOMS)


def stored(name):
    with gzip.open(FOLDER / name) as file:
        content = io.BytesIO(file.read())
    return pickle.load(content) if ".pkl" in name else torch.load(content, weights_only=False)


def snap(**keywords):
    return small_descriptor("snap", **{"twojmax": 2, **keywords})


def ace(**keywords):
    cutoffs = [[4.4, 4.0], [4.2, 3.8]]
    return ts.ACEDescriptor(ELEMENTS, cutoffs, [2, 1, 1], [0, 1, 1], spline_step=0.5, **keywords)


def own_model():
    layers = torch.nn.Linear(5, 3), torch.nn.Tanh(), torch.nn.Linear(3, 1)
    return ts.Potential(snap(), torch.nn.Sequential(*layers).double())


# A new module of the same form as the stored one.
FORMS = {
    "snap": lambda: snap(**INNER),
    "snap_chem_quadratic": lambda: snap(twojmax=0, chem=True, quadraticflag=True),
    "snap_nnn": lambda: snap(nnn=8, wmode=1, delta=0.1),
    "snap_trainable": lambda: snap(trainable=True),
    "ace": lambda: ace(parity="both"),
    "gaussian": lambda: ts.GaussianDensity(ELEMENTS, 4.0, [0.5, 0.7]),
    "grid": lambda: ts.GridDescriptor(snap(), (2, 2, 2)),
    "zbl": lambda: ts.models.ZBL(ELEMENTS, 2.0, 3.5),
    "linear": lambda: random_potential(snap(), zbl=(2.0, 3.5)),
    "quadratic": lambda: random_potential(snap(), "Quadratic"),
    "mlp": lambda: random_potential(ace(), "MLP", hidden=[3]),
    "own_model": own_model,
}
NAMES = [*FORMS, "linear_fit", "quadratic_fit", "pace_embedding", "pace_zbl_core"]


def assert_as_stored(module, name):
    result = module(*STRUCTURES)
    assert_near(result["forces"] if isinstance(result, dict) else result, EXPECTED[name], 1e-10)
    if name.endswith("_fit"):
        assert_near(module.uncertainty(*STRUCTURES), EXPECTED[f"{name}_uncertainty"], 1e-8)


def layout(module):
    """The class, attributes and buffers of a module and of its parts."""
    return {
        name: (
            type(part),
            sorted(set(vars(part)) - {"__overloads__"}),
            sorted(part._buffers),
            sorted(part._parameters),
        )
        for name, part in module.named_modules()
    }


@pytest.mark.parametrize("name", NAMES)
def test_a_pickled_module_is_whole(name, tmp_path):
    module = stored("modules.pt.gz")[name]
    assert_as_stored(module, name)
    assert_as_stored(pickle.loads(pickle.dumps(module)), name)
    assert_as_stored(torch.jit._script.script(module), name)
    rebuilt = FORMS[name]() if name in FORMS else ts.load(*ts.save(module, tmp_path / "x.npz"))
    assert layout(module) == layout(rebuilt)


@pytest.mark.parametrize("name", NAMES)
def test_a_state_dict_loads(name):
    module = FORMS[name]() if name in FORMS else stored("modules.pt.gz")[name]
    for parameter in module.parameters():
        parameter.data.fill_(0.3)
    module.load_state_dict(stored("state_dicts.pt.gz")[name])
    assert_as_stored(module, name)


def test_other_pickled_objects():
    objects = stored("objects.pkl.gz")
    assert_near(objects["calculator"].get_forces(ATOMS), EXPECTED["linear"], 1e-10)
    assert_near(objects["potential"](*objects["structures"])["forces"], EXPECTED["linear"], 1e-10)
    assert objects["errors"].rmse("forces") == EXPECTED["rmse"]
    again = ts.fitting.errors(objects["fit"].potential, objects["dataset"])
    assert_near(again.rmse("forces"), EXPECTED["rmse"], 1e-9)
    assert torch.equal(
        objects["batch"].forces, ts.fitting.collate(objects["dataset"].samples).forces
    )
    assert objects["functions"][:3] == [ts.from_ase, ts.load, ts.save]


def test_a_pickle_loads_before_torchsnap_is_imported():
    program = "import gzip, sys, torch; print(len(torch.load(gzip.open(sys.argv[1]), weights_only=False)))"
    assert int(python("-c", program, FOLDER / "modules.pt.gz").stdout) == len(NAMES)


def test_a_pickle_of_a_later_release_is_refused():
    module = snap()
    with pytest.raises(ValueError, match="newer torchsnap"):
        module.__setstate__(module.__getstate__() | {"pickle_version": 1000})
