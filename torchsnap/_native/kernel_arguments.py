"""The arguments that every descriptor op ends with."""

from typing import NamedTuple

from torch import Tensor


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
