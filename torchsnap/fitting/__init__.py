"""From labelled structures to a potential. docs/guide/fitting.md is the guide."""

from ._auto.fit import AutoFit, fit_auto
from ._data import Batch, Sample, StructureDataset, Weights, collate
from ._linear import LinearFit, fit_linear
from ._metrics import Errors, errors
from ._network import fit_network
from ._readers import read_dataset

__all__ = [
    "AutoFit",
    "Batch",
    "Errors",
    "LinearFit",
    "Sample",
    "StructureDataset",
    "Weights",
    "collate",
    "errors",
    "fit_auto",
    "fit_linear",
    "fit_network",
    "read_dataset",
]
