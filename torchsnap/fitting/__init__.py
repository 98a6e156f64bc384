"""From labelled structures to a potential. docs/guide/fitting.md is the guide."""

from ._active.campaign import LearningRun
from ._active.learn import learn
from ._assess.metrics import Errors, errors
from ._auto.fit import AutoFit, fit_auto
from ._data.batches import Batch, collate
from ._data.readers import read_dataset
from ._data.samples import Sample, StructureDataset
from ._data.weights import Weights
from ._linear.fit import LinearFit, fit_linear
from ._properties.measure import properties
from ._training.network import fit_network

__all__ = [
    "AutoFit",
    "Batch",
    "Errors",
    "LearningRun",
    "LinearFit",
    "Sample",
    "StructureDataset",
    "Weights",
    "collate",
    "errors",
    "fit_auto",
    "fit_linear",
    "fit_network",
    "learn",
    "properties",
    "read_dataset",
]
