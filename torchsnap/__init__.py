"""SNAP, ACE and grid descriptors as fast, twice-differentiable torch modules."""

from . import computes, fitting, models
from ._ace.descriptor import ACEDescriptor
from ._calculator import Calculator
from ._featurize.iterator import featurize
from ._grid import GaussianDensity, GridDescriptor
from ._potential import Potential
from ._snap import SNAPDescriptor
from ._storage.export import export
from ._storage.files import load, save
from ._structures import Structures, from_ase
from ._version import __version__

__all__ = [
    "ACEDescriptor",
    "Calculator",
    "GaussianDensity",
    "GridDescriptor",
    "Potential",
    "SNAPDescriptor",
    "Structures",
    "__version__",
    "computes",
    "export",
    "featurize",
    "fitting",
    "from_ase",
    "load",
    "models",
    "save",
]
