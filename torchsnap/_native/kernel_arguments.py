"""Groups of arguments that the ops share."""

from typing import NamedTuple

from torch import Tensor

MIXING_PADDING = 16  # the kernels' kMixingPadding


class KernelArguments(NamedTuple):
    """A definition, the fields of a graph, and the number of features that the definition gives."""

    definition: Tensor
    offsets: Tensor
    order: Tensor | None
    neighbors: Tensor
    centre_types: Tensor
    atom_types: Tensor
    features: int
    validate: bool


class PairList(NamedTuple):
    """The result of the op `neighbors`, which may be kept for several steps."""

    offsets: Tensor
    neighbors: Tensor
    shifts: Tensor


class WholeKernel(NamedTuple):
    """A descriptor as the potential ops take it. Only learned radial functions have a `mixing`."""

    definition: Tensor
    mixing: Tensor | None


class NativeCore(NamedTuple):
    """A core repulsion as the potential ops take it: its pair energy, and where it sets in."""

    definition: Tensor
    table: Tensor


class Readout(NamedTuple):
    """A model as the potential ops take it; csrc/torch/read_readout.h lists the forms."""

    form: list[int]
    parameters: list[Tensor]


class PotentialArguments(NamedTuple):
    """The arguments that every potential op ends with; csrc/torch/ops.h describes them."""

    definition: Tensor
    mixing: Tensor | None
    zbl: Tensor | None
    core: Tensor | None
    core_table: Tensor | None
    form: list[int]
    parameters: list[Tensor]
    validate: bool
