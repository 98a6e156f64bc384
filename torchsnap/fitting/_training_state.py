"""What training needs to resume after a kill."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common import distributed
from .._common.paths import FilePath
from .._potentials.models.network import MLP
from .._potentials.potential import Potential
from .._storage.npz import read_archive, write_archive
from ._data import Sample


class OtherRunError(ValueError):
    """A training state is of other data or settings."""


def fingerprint(
    potential: Potential, training: Sequence[Sample], held: Sequence[Sample], settings: list[Any]
) -> str:
    """A digest of the data, the settings and the potential's form."""
    form = [
        potential.descriptor.fixed_settings(),
        potential.zbl.settings() if potential.zbl is not None else None,
        potential.model.layer_list() if isinstance(potential.model, MLP) else None,
        {name: list(tensor.shape) for name, tensor in potential.state_dict().items()},
    ]
    return digest_of([form, settings, len(held)], [*training, *held])


def digest_of(settings: list[Any], samples: Sequence[Sample]) -> str:
    """A digest of plain settings and of data."""
    digest = hashlib.sha256(json.dumps(settings, default=vars, sort_keys=True).encode())
    for sample in samples:
        atoms = sample.atoms
        digest.update(json.dumps([sample.group, sample.weights], default=vars).encode())
        labels = sample.energy, sample.forces, sample.stress
        for values in (atoms.numbers, atoms.positions, atoms.cell, atoms.pbc, *labels):
            digest.update(b"-" if values is None else np.asarray(values, np.float64).tobytes())
    return digest.hexdigest()


def best_epoch(history: Sequence[Mapping[str, float]]) -> int:
    """The index of the first epoch with the lowest validation loss, or else training loss."""
    losses = [epoch.get("validation", epoch["training"]) for epoch in history]
    return losses.index(min(losses))


def _section(arrays: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {
        name.removeprefix(prefix): array
        for name, array in arrays.items()
        if name.startswith(prefix)
    }


def _read_state(
    path: FilePath | None, digest: str
) -> tuple[dict[str, Any], dict[str, Tensor]] | None:
    archive = distributed.on_first(
        lambda: read_archive(path, "training state") if path and Path(path).exists() else None
    )
    if archive is not None and archive[0]["fingerprint"] != digest:
        raise OtherRunError(
            f"{path} is from a run with other data or settings; give this run another place"
        )
    return archive


class FinishedSteps:
    """The results of a fit's steps, and the file that keeps them."""

    def __init__(self, path: FilePath | None, digest: str) -> None:
        self._path, self._digest = path, digest
        self._arrays = archive[1] if (archive := _read_state(path, digest)) else {}

    def result(self, name: str, step: Callable[[], list[Tensor]]) -> list[Tensor]:
        """What `step` gives, now or in an earlier run."""
        if earlier := _section(self._arrays, f"{name}/"):
            return [earlier[str(index)] for index in range(len(earlier))]
        results = step()
        self._arrays |= {f"{name}/{index}": array for index, array in enumerate(results)}
        if self._path is not None and distributed.rank_and_size()[0] == 0:
            write_archive(self._path, "training state", {"fingerprint": self._digest}, self._arrays)
        return results


class TrainingState:
    """The losses so far, the best parameters, and the file that keeps them with the optimizer."""

    def __init__(
        self,
        potential: Potential,
        optimizer: torch.optim.Optimizer,
        path: FilePath | None,
        digest: str,
    ) -> None:
        self._potential, self._optimizer = potential, optimizer
        self._path, self._digest = path, digest
        self.history: list[dict[str, float]] = []
        self.best: dict[str, Tensor] = {}

    def resume(self) -> bool:
        """Restores the state from the file, if there is one."""
        if (archive := _read_state(self._path, self._digest)) is None:
            return False
        header, arrays = archive
        self.history, self.best = header["history"], _section(arrays, "best/")
        self._potential.load_state_dict(_section(arrays, "current/"))
        state = self._optimizer.state_dict()
        moments = {
            index: _section(arrays, f"optimizer/{index}/")
            for index in state["param_groups"][0]["params"]
        }
        self._optimizer.load_state_dict(
            state
            | {"state": {i: of_parameter for i, of_parameter in moments.items() if of_parameter}}
        )
        return True

    def finish_epoch(self, losses: dict[str, float]) -> None:
        """Records an epoch, and writes the file."""
        current = self._potential.state_dict()
        self.history.append(losses)
        if best_epoch(self.history) == len(self.history) - 1:
            self.best = {name: tensor.clone() for name, tensor in current.items()}
        if self._path is None or distributed.rank_and_size()[0] > 0:
            return
        sections = {"current": current, "best": self.best}
        sections |= {
            f"optimizer/{i}": section
            for i, section in self._optimizer.state_dict()["state"].items()
        }
        arrays = {
            f"{prefix}/{name}": array
            for prefix, section in sections.items()
            for name, array in section.items()
        }
        write_archive(
            self._path,
            "training state",
            {"fingerprint": self._digest, "history": self.history},
            arrays,
        )
