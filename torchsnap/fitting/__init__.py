"""From labelled structures to a potential. docs/fitting.md is the guide."""

from ._data import Batch, Sample, StructureDataset, Weights, collate
from ._linear import LinearFit, fit_linear
from ._metrics import Errors, errors
from ._network import fit_network
from ._readers import read_dataset

__all__ = [
    "Batch",
    "Errors",
    "LinearFit",
    "Sample",
    "StructureDataset",
    "Weights",
    "collate",
    "errors",
    "fit_linear",
    "fit_network",
    "read_dataset",
]
