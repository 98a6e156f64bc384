"""SNAP, ACE and grid descriptors as fast, twice-differentiable torch modules."""

from typing import TYPE_CHECKING as _TYPE_CHECKING

from . import computes, fitting, models
from ._common.errors import FormatError
from ._common.structures import Structures, from_ase
from ._descriptors.ace.descriptor import ACEDescriptor
from ._descriptors.base import Descriptor
from ._descriptors.edges import Edges, find_edges
from ._descriptors.gaussian import GaussianDensity
from ._descriptors.grid import GridDescriptor
from ._descriptors.snap.descriptor import SNAPDescriptor
from ._engines.ase_calculator import Calculator
from ._engines.export import export
from ._featurize.iterator import featurize
from ._potentials.energy_model import EnergyModel
from ._potentials.potential import Potential
from ._released_paths import register_released_paths as _register_released_paths
from ._storage.load_save import load, save
from ._version import __version__

if _TYPE_CHECKING:
    from ._engines.torch_sim import TorchSimModel

_register_released_paths()


def __getattr__(name: str) -> type:
    if name != "TorchSimModel":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    # Importing TorchSim takes seconds, so it waits until it is wanted.
    from ._engines.torch_sim import TorchSimModel

    return TorchSimModel


__all__ = [
    "ACEDescriptor",
    "Calculator",
    "Descriptor",
    "Edges",
    "EnergyModel",
    "FormatError",
    "GaussianDensity",
    "GridDescriptor",
    "Potential",
    "SNAPDescriptor",
    "Structures",
    "TorchSimModel",
    "__version__",
    "computes",
    "export",
    "featurize",
    "find_edges",
    "fitting",
    "from_ase",
    "load",
    "models",
    "save",
]
