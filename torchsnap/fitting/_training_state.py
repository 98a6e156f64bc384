"""What training needs to resume after a kill."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _distributed
from .._formats.text import FilePath
from .._potential import Potential
from .._storage.archive import read_archive, write_archive
from ..models import MLP
from ._data import Sample


def fingerprint(
    potential: Potential, training: Sequence[Sample], held: Sequence[Sample], settings: list[Any]
) -> str:
    """A digest of the data, the settings and the potential's form."""
    descriptor = potential.descriptor._settings()
    for trained, _ in potential.descriptor.named_parameters():
        del descriptor[trained]
    form = [
        descriptor,
        potential.zbl._settings() if potential.zbl is not None else None,
        potential.model._layer_list() if isinstance(potential.model, MLP) else None,
        {name: list(tensor.shape) for name, tensor in potential.state_dict().items()},
    ]
    digest = hashlib.sha256(
        json.dumps([form, settings, len(held)], default=vars, sort_keys=True).encode()
    )
    for sample in (*training, *held):
        atoms = sample.atoms
        digest.update(json.dumps([sample.group, sample.weights], default=vars).encode())
        labels = sample.energy, sample.forces, sample.stress
        for values in (atoms.numbers, atoms.positions, atoms.cell, atoms.pbc, *labels):
            digest.update(b"-" if values is None else np.asarray(values, np.float64).tobytes())
    return digest.hexdigest()


def _section(arrays: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {
        name.removeprefix(prefix): array
        for name, array in arrays.items()
        if name.startswith(prefix)
    }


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
        path = self._path
        found = _distributed.on_first(
            lambda: read_archive(path, "training state") if path and Path(path).exists() else None
        )
        if found is None:
            return False
        header, arrays = found
        if header["fingerprint"] != self._digest:
            raise ValueError(
                f"{path} is from a run with other data or settings; remove it to start anew"
            )
        self.history, self.best = header["history"], _section(arrays, "best/")
        self._potential.load_state_dict(_section(arrays, "current/"))
        state = self._optimizer.state_dict()
        moments = {
            index: _section(arrays, f"optimizer/{index}/")
            for index in state["param_groups"][0]["params"]
        }
        self._optimizer.load_state_dict(
            state | {"state": {i: own for i, own in moments.items() if own}}
        )
        return True

    def finish_epoch(self, losses: dict[str, float]) -> None:
        """Records an epoch, and writes the file."""
        current = self._potential.state_dict()
        kind = "validation" if "validation" in losses else "training"
        if all(losses[kind] < earlier[kind] for earlier in self.history):
            self.best = {name: tensor.clone() for name, tensor in current.items()}
        self.history.append(losses)
        if self._path is None or _distributed.rank_and_size()[0] > 0:
            return
        sections = {"current": current, "best": self.best}
        sections |= {
            f"optimizer/{i}": own for i, own in self._optimizer.state_dict()["state"].items()
        }
        arrays = {
            f"{prefix}/{name}": array
            for prefix, own in sections.items()
            for name, array in own.items()
        }
        write_archive(
            self._path,
            "training state",
            {"fingerprint": self._digest, "history": self.history},
            arrays,
        )
