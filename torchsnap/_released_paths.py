"""Keeps pickles of earlier releases loading, though they name modules that have since moved.

Only the paths are here. A class whose attributes have changed mends them in its `_upgrade_version_N`.
"""

import importlib
import sys
import types

# The path in a pickle, and the modules that now define what it names.
_MOVED = {
    "_ace": [],
    "_ace.descriptor": ["_descriptors.ace.descriptor"],
    "_ace.potential": ["_potentials.pace", "_potentials.core"],
    "_calculator": ["_engines.ase_calculator"],
    "_formats.ace_model": ["_formats.pace.spec"],
    "_formats.text": ["_common.errors"],
    "_grid": ["_descriptors.grid", "_descriptors.gaussian"],
    "_potential": ["_potentials.potential", "_potentials.uncertainty"],
    "_snap": ["_descriptors.snap.descriptor"],
    "_storage.export": ["_engines.export"],
    "_storage.files": ["_storage.load_save"],
    "_structures": ["_common.structures"],
    "_zbl": ["_potentials.zbl"],
    "fitting._data": ["fitting._data.samples", "fitting._data.batches", "fitting._data.weights"],
    "fitting._errors": ["fitting._assess.metrics"],
    "fitting._labels": ["fitting._data.labels"],
    "fitting._linear": ["fitting._linear.fit"],
    "fitting._metrics": ["fitting._assess.metrics"],
    "fitting._network": ["fitting._training.network"],
    "fitting._readers": ["fitting._data.readers"],
    "models": ["_potentials.models.network"],
}
_RENAMED = {"AceSpec": "AceModel", "Layer": "_Layer", "ClosestNeighbor": "_ClosestNeighbor"}


def register_released_paths() -> None:
    """Makes each old path importable, with the classes and functions that pickles look for."""
    for old_path, new_paths in _MOVED.items():
        name = f"{__package__}.{old_path}"
        old_module = sys.modules.setdefault(name, types.ModuleType(name))
        for new_path in new_paths:
            new_module = importlib.import_module(f"{__package__}.{new_path}")
            for member, value in vars(new_module).items():
                if getattr(value, "__module__", None) == new_module.__name__:
                    setattr(old_module, _RENAMED.get(member, member), value)
