from ._snap import SNAPDescriptor
from ._structures import Structures, from_ase
