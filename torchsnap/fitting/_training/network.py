"""`fit_network`: the trainer's preset for a potential of the user's choosing."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence

import torch
from ase import Atoms
from torch import Tensor, nn

from ..._common import arguments, distributed
from ..._common.paths import FilePath
from ..._common.structures import require_real_dtype
from ..._descriptors.base import Descriptor
from ..._descriptors.module import device_of
from ..._potentials.base import require_energy_module
from ..._potentials.energy_model import EnergyModel
from ..._potentials.models.finnis_sinclair import FinnisSinclair
from ..._potentials.models.network import MLP
from ..._potentials.potential import Potential
from .._assess.grade import attach_grade
from .._assess.premises import (
    require_data_outside_core,
    require_distinct_elements,
)
from .._assess.survey import Survey
from .._data.examination import examine
from .._data.samples import Sample, as_sample
from .._data.splitting import split_examined
from .._data.weights import Weights
from .._linear.stress_sign import require_sign_of_stress
from .._provenance import provenance_of, training_record
from .module_model import ModuleModel
from .objective import Objective
from .rotated_adam import Optimizer, RotatedAdam
from .schedules import batches_by_count, cosine_by_epoch
from .standardization import standardize_network
from .state import StateFile, best_epoch, fingerprint
from .terms import DataLoss
from .trainer import Trainer

OPTIMIZERS: dict[str, Callable[..., Optimizer]] = {
    "adam": torch.optim.Adam,
    "adamw": torch.optim.AdamW,
    "soap": RotatedAdam,
}
_LONGEST_GRADIENT = 10.0  # so that one bad batch cannot throw the parameters far off


def _make_optimizer(
    choice: str | Optimizer | Callable[..., Optimizer], parameters: Sequence[Tensor], rate: float
) -> Optimizer:
    if isinstance(choice, Optimizer):
        ours = set(map(id, parameters))
        if not any(id(p) in ours for group in choice.param_groups for p in group["params"]):
            raise ValueError("optimizer has none of the potential's trainable parameters")
        return choice
    make = OPTIMIZERS.get(choice.lower()) if isinstance(choice, str) else choice
    if not callable(make):
        raise ValueError(
            f"optimizer must be one of {list(OPTIMIZERS)}, or a torch optimizer or its class; got {choice!r}"
        )
    optimizer = make(parameters, lr=rate)
    arguments.require_type("optimizer", optimizer, Optimizer, "a maker of a torch optimizer")
    return optimizer


def _elements_of(module: nn.Module) -> list[str] | None:
    """The module's own, or else those of its descriptors; None if it has neither."""
    if isinstance(module, EnergyModel):
        return module.elements
    known = [set(part.elements) for part in module.modules() if isinstance(part, Descriptor)]
    return sorted(set.union(*known)) if known else None


def _require_premises(model: EnergyModel, samples: list[Sample]) -> None:
    if isinstance(model, Potential):
        require_distinct_elements(model.descriptor)
    if model.core is not None:
        require_data_outside_core(model.core, Survey(samples, model.elements))


def _describe(optimizer: Optimizer) -> dict[str, str]:
    settings = {name: str(value) for name, value in optimizer.defaults.items()}
    return {"name": type(optimizer).__name__, **settings}


@torch.inference_mode(False)
@torch.enable_grad()
def fit_network(
    potential: nn.Module,
    data: Iterable[Sample | Atoms],
    *,
    validation: float | Iterable[Sample | Atoms] = 0.1,
    weights: Weights | None = None,
    group_weights: Mapping[str, Weights] | None = None,
    epochs: int = 200,
    batch_size: int = 4,
    learning_rate: float = 3e-3,
    optimizer: str | Optimizer | Callable[..., Optimizer] = "adam",
    standardize: bool = True,
    checkpoint: FilePath | None = None,
    dtype: torch.dtype = torch.float64,
    seed: int = 0,
    progress: bool = False,
) -> list[dict[str, float]]:
    """Trains a potential or a model of your own by gradient descent, and changes it in place.

    It trains on the model's device, and the learning rate falls along half a cosine.

    The potential ends with the parameters of its best epoch. Under torchrun the processes share
    each batch, so their number does not change the result.

    Args:
        potential: a `Potential` with any model, an `EnergyModel`, or any module with their
            `forward`. All its parameters that require a gradient learn.
        data: `Sample`s, or `ase.Atoms` with labels.
        validation: the fraction of the data to hold back, or other data.
        weights: those of energy, forces and stress; by default `Weights()`.
        group_weights: replaces `weights` for the groups that it names.
        epochs: the number of passes over the data.
        batch_size: the number of structures in a step.
        learning_rate: that of the first epoch. It falls to a hundredth of that.
        optimizer: "adam", "adamw", or "soap", which is the automatic fit's; or a class or function
            that is called as `optimizer(parameters, lr=learning_rate)`; or a torch optimizer of the
            potential's parameters, whose own learning rates are then used.
        standardize: sets the input scaling and mean energy of an `MLP` or a new `FinnisSinclair`
            from the data. Switch it off to go on training a network that has them.
        checkpoint: a file that is written after each epoch. If it exists, training resumes from it.
        dtype: the precision to compute in; parameters keep theirs.
        seed: decides which data is held back, and the order of the rest.
        progress: whether to show a progress bar, with the validation errors.

    Returns:
        For each epoch, the mean squared weighted residual of "training" and "validation" data.
        With validation data there are also its root mean square errors, in ASE's units, as
        "validation_energy" (per atom), "validation_forces" and "validation_stress".

    Example:
        >>> data = ts.fitting.read_dataset("train.extxyz")
        >>> snap = ts.SNAPDescriptor(data.elements, 4.7, 4, weights=[1.0, 0.6])
        >>> potential = ts.Potential(snap, ts.models.MLP(snap, hidden=[8]))
        >>> learning_curve = ts.fitting.fit_network(potential, data, epochs=2)
    """
    arguments.require_type("potential", potential, nn.Module, "a Potential or another torch module")
    require_energy_module("potential", potential)
    device = device_of(potential)
    trained = [
        parameter for parameter in potential.to(device).parameters() if parameter.requires_grad
    ]
    if not trained:
        raise ValueError(
            "potential has no parameter to train; read a .yace with ts.load(path, trainable=True)"
        )
    epochs = arguments.integer("epochs", epochs, 1)
    batch_size = arguments.integer("batch_size", batch_size, 1)
    learning_rate = arguments.real("learning_rate", learning_rate, positive=True)
    seed = arguments.integer("seed", seed, 0)
    require_real_dtype(dtype)
    stepper = _make_optimizer(optimizer, trained, learning_rate)
    distributed.warn_of_shared_device(device)
    others = [as_sample(item) for item in validation] if isinstance(validation, Iterable) else []
    elements = _elements_of(potential)
    examined = examine(data, weights, group_weights, elements, {s.group for s in others})
    split = split_examined(
        examined, others if isinstance(validation, Iterable) else validation, seed
    )
    training, held = split.training, split.held
    require_sign_of_stress(examined.examiner.stressed.samples())

    model = ModuleModel(potential, device, dtype)
    model.require_trainable(training.samples + held.samples)
    objective = Objective(model, training.samples + held.samples)
    examiner = examined.examiner
    settings = [
        epochs,
        batch_size,
        learning_rate,
        seed,
        str(dtype),
        examiner.weights,
        examiner.by_group,
    ]
    settings += [] if optimizer == "adam" else [_describe(stepper)]
    file = StateFile(checkpoint, fingerprint(potential, training, held, settings))
    if isinstance(potential, EnergyModel):
        if file.saved is None:  # a training that was begun goes on
            _require_premises(potential, training.samples)
        potential.forget_fit()
    distributed.copy_from_first([*potential.parameters(), *potential.buffers()])
    is_new = file.saved is None and standardize
    if (
        is_new
        and isinstance(potential, Potential)
        and isinstance(potential.model, MLP | FinnisSinclair)
    ):
        standardize_network(potential, potential.model, training.samples)
    trainer = Trainer(
        potential,
        batches_by_count(training.samples, batch_size),
        stepper,
        cosine_by_epoch,
        [DataLoss(objective, torch.float64)],
        functools.partial(objective.validate, held.samples) if held else None,
        # L-BFGS takes the curvature from the gradients, so they must be the true ones.
        None if isinstance(stepper, torch.optim.LBFGS) else _LONGEST_GRADIENT,
    )
    history = trainer.run(epochs, seed, file, progress)
    if isinstance(potential, Potential):
        attach_grade(potential, training.samples + held.samples)
    if not isinstance(potential, EnergyModel):
        return history
    choices = {
        "epochs": epochs,
        "batch_size": batch_size,
        "learning_rate": learning_rate,
        "optimizer": _describe(stepper),
        "standardize": standardize,
        "dtype": str(dtype),
    }
    record = training_record(history, best_epoch(history), split)
    potential.provenance = provenance_of("fit_network", choices, seed, examiner, examined, **record)
    return history
