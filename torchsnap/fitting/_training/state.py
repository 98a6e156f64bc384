"""What a fit needs to resume after a kill, and the file that keeps it."""

from __future__ import annotations

import itertools
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from torch import Tensor, nn

from ..._common import distributed
from ..._common.paths import FilePath
from ..._descriptors.atom_descriptor import AtomDescriptor
from ..._potentials.core import CoreRepulsion
from ..._potentials.models.network import MLP
from ..._potentials.potential import Potential
from ..._potentials.zbl import ZBL
from ..._storage.npz import read_archive, write_archive
from .._data.digest import digest_of
from .._data.examination import ExaminedData
from .rotated_adam import Optimizer
from .terms import LossTerm

STATE_VERSION = 3
_KIND = "training state"


class OtherRunError(ValueError):
    """A training state is of other data or settings."""


def fingerprint(
    potential: nn.Module, training: ExaminedData, held: ExaminedData, settings: list[Any]
) -> str:
    """A digest of the data, the settings and the potential's form."""
    if isinstance(potential, Potential):
        form: list[Any] = [
            potential.descriptor.fixed_settings(),
            potential.zbl.settings() if potential.zbl is not None else None,
            potential.model.layer_list() if isinstance(potential.model, MLP) else None,
        ]
    else:
        parts = list(potential.modules())
        form = [
            [type(part).__name__ for part in parts],
            [part.fixed_settings() for part in parts if isinstance(part, AtomDescriptor)],
            [part.settings() for part in parts if isinstance(part, ZBL | CoreRepulsion)],
        ]
    form.append({name: list(tensor.shape) for name, tensor in potential.state_dict().items()})
    return digest_of([form, settings, len(held)], [*training, *held])


def best_epoch(history: Sequence[Mapping[str, float]]) -> int:
    """The index of the first epoch with the lowest validation loss, or else training loss."""
    losses = [epoch.get("validation", epoch["training"]) for epoch in history]
    return losses.index(min(losses))


def _section(arrays: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {
        name.removeprefix(prefix): array
        for name, array in arrays.items()
        if name.startswith(prefix)
    }


class Saved(NamedTuple):
    """The content of a state's file."""

    header: dict[str, Any]
    arrays: dict[str, Tensor]


class TrainerFile(Protocol):
    """Where a `Trainer` keeps its state. `saved` is what it left there in an earlier run."""

    is_kept: bool
    saved: Saved | None

    def write(self, header: Mapping[str, Any], arrays: Mapping[str, Tensor]) -> None:
        """Replaces the state, whole or not at all."""


class StateFile:
    """The file of the run with this digest. Without a path, nothing is kept.

    Attributes:
        saved: what it held at first, if it was there.
    """

    def __init__(self, path: FilePath | None, digest: str) -> None:
        self._path, self._digest = None if path is None else Path(path), digest
        self.is_kept = path is not None
        self.saved = distributed.on_first(self._read)

    def _read(self) -> Saved | None:
        if self._path is None:
            return None
        if not self._path.exists():
            # Better now than after the first epochs.
            if not os.access(self._path.parent, os.W_OK):
                raise FileNotFoundError(
                    f"{self._path}: its folder is missing, or cannot be written"
                )
            return None
        saved = Saved(*read_archive(self._path, _KIND))
        if saved.header["fingerprint"] == self._digest:
            return saved
        if saved.header["version"] >= STATE_VERSION:
            raise OtherRunError(
                f"{self._path} is from a run with other data or settings; give this run another place"
            )
        names = (f"{self._path.stem}.earlier{number or ''}.npz" for number in itertools.count())
        kept = next(path for path in map(self._path.with_name, names) if not path.exists())
        self._path.rename(kept)
        warnings.warn(
            f"training starts again. {self._path} is from an earlier release, which either had other "
            "data or settings or held out other structures, so its parameters may have seen what "
            f"this run validates on. It is kept as {kept.name}",
            stacklevel=2,
        )
        return None

    def write(self, header: Mapping[str, Any], arrays: Mapping[str, Tensor]) -> None:
        """Replaces the file, whole or not at all."""
        if self._path is not None and distributed.is_first():
            whole = {"fingerprint": self._digest, **header}
            write_archive(self._path, _KIND, whole, arrays, STATE_VERSION)


def _packed(value: Any, name: str, arrays: dict[str, Tensor]) -> Any:
    """Plain data for a header. Its tensors go into `arrays`, and leave their names behind."""
    if isinstance(value, Tensor):
        arrays[name] = value
        return {"array": name}
    if isinstance(value, Mapping):
        return {"dict": {k: _packed(v, f"{name}/{k}", arrays) for k, v in value.items()}}
    if isinstance(value, list | tuple):
        return [_packed(entry, f"{name}/{index}", arrays) for index, entry in enumerate(value)]
    return value


def _unpacked(value: Any, arrays: Mapping[str, Tensor]) -> Any:
    if isinstance(value, dict):
        if "array" in value:
            return arrays[value["array"]]
        return {key: _unpacked(entry, arrays) for key, entry in value["dict"].items()}
    return [_unpacked(entry, arrays) for entry in value] if isinstance(value, list) else value


class FinishedSteps:
    """The results of a fit's steps, so that a resumed fit need not repeat them."""

    def __init__(self, file: StateFile | None) -> None:
        self._file = file
        saved = None if file is None else file.saved
        self._results = {} if saved is None else _unpacked(saved.header["finished"], saved.arrays)

    @classmethod
    def unkept(cls) -> FinishedSteps:
        """Steps that are always taken anew."""
        return cls(None)

    def result(self, name: str, step: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """The plain data and tensors that `step` gives, now or in an earlier run."""
        if self._file is None:
            return step()
        if name not in self._results:
            self._results[name] = step()
            self.write({}, {})
        return self._results[name]

    def write(self, header: Mapping[str, Any], arrays: Mapping[str, Tensor]) -> None:
        """Writes the results, beside the state of a step that is under way."""
        if self._file is not None and self._file.is_kept:
            arrays = dict(arrays)
            finished = _packed(self._results, "finished", arrays)
            self._file.write({**header, "finished": finished}, arrays)

    def file_of(self, name: str) -> TrainerFile:
        """The file for a step that trains."""
        file = self._file
        saved = (
            file.saved if file and file.saved and file.saved.header.get("stage") == name else None
        )
        return _StageFile(self, name, file is not None and file.is_kept, saved)


@dataclass
class _StageFile:
    steps: FinishedSteps
    name: str
    is_kept: bool
    saved: Saved | None

    def write(self, header: Mapping[str, Any], arrays: Mapping[str, Tensor]) -> None:
        self.steps.write({**header, "stage": self.name}, arrays)


class TrainingState:
    """All that changes as a `Trainer` runs.

    Attributes:
        history: the losses of each finished epoch.
        steps: how many the optimizer has taken.
        best: the model's state dict at its best epoch.
    """

    def __init__(self, model: nn.Module, optimizer: Optimizer, terms: Sequence[LossTerm]) -> None:
        self._model, self._optimizer, self._terms = model, optimizer, terms
        self.history: list[dict[str, float]] = []
        self.steps = 0
        self.best: dict[str, Tensor] = {}

    def keep_as_best(self) -> None:
        self.best = {name: tensor.clone() for name, tensor in self._model.state_dict().items()}

    def resume(self, file: TrainerFile) -> None:
        """Takes over the state that the file holds, if any."""
        if file.saved is None:
            return
        header, arrays = file.saved
        self.history, self.best = header["history"], _section(arrays, "best/")
        self._model.load_state_dict(_section(arrays, "current/"))
        if header["version"] >= STATE_VERSION:
            self.steps = header["steps"]
            for term, state in zip(self._terms, header["terms"], strict=True):
                term.restore(state)
            moments = _unpacked(header["optimizer"], arrays)
        else:  # that of `fit_network`, which had only Adam's tensors
            indices = {name.partition("/")[0] for name in _section(arrays, "optimizer/")}
            moments = {index: _section(arrays, f"optimizer/{index}/") for index in indices}
        by_index = {int(index): of_parameter for index, of_parameter in moments.items()}
        self._optimizer.load_state_dict(self._optimizer.state_dict() | {"state": by_index})

    def save(self, file: TrainerFile) -> None:
        of_terms = [term.state() for term in self._terms]
        if not file.is_kept:
            return
        arrays = {f"current/{name}": array for name, array in self._model.state_dict().items()}
        arrays |= {f"best/{name}": array for name, array in self.best.items()}
        header = {
            "history": self.history,
            "steps": self.steps,
            "terms": [{name: float(value) for name, value in state.items()} for state in of_terms],
            "optimizer": _packed(self._optimizer.state_dict()["state"], "optimizer", arrays),
        }
        file.write(header, arrays)
