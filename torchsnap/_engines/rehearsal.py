"""Runs an exported file as an engine will: in a new process, with torch's default settings."""

from __future__ import annotations

import itertools
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from ase import Atoms
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._common.errors import one_line
from .._common.structures import from_ase
from .._descriptors.module import device_of
from .._potentials.energy_model import EnergyModel
from .._potentials.independence import trial_clusters
from .aoti import CompiledPotential
from .torchscript import load_exported

# Of the largest result, or of 1 eV: far more than rounding, and far less than a lost term or digit.
_TOLERANCES = {torch.float64: 1e-10, torch.float32: 3e-4}
_DENSE_SIDE = 4  # atoms along each edge of the dense cluster
_DENSE_SPACING = 0.35  # cutoffs, which gives its inner atoms about 50 neighbours
_PERIOD = 1.7  # cutoffs, of the batch's periodic structure
_LONE = "a lone atom"  # tracing takes every size to be at least 2
_COMPARED = ("energies", "forces", "stress")


def _cases(elements: list[str], cutoff: float) -> dict[str, list[Atoms]]:
    sites = np.array(list(itertools.product(range(_DENSE_SIDE), repeat=3)), float)
    sites += np.random.default_rng(0).uniform(-0.1, 0.1, sites.shape)
    dense = Atoms(np.resize(elements, len(sites)).tolist(), _DENSE_SPACING * cutoff * sites)
    cluster, periodic, dimer = trial_clusters(elements, cutoff)
    periodic.cell, periodic.pbc = [_PERIOD * cutoff] * 3, True
    return {
        _LONE: [Atoms(elements[:1])],
        "a dimer": [dimer],
        "a dense cluster": [dense],
        "a batch": [cluster, *(Atoms([symbol]) for symbol in elements), periodic],
    }


class _Float32Watch(TorchFunctionMode):
    """Notes whether any step of a model gives float32."""

    has_seen = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        self.has_seen |= isinstance(result, Tensor) and result.dtype == torch.float32
        return result


class Rehearsal:
    """The model's own numbers, and the check of a file against them."""

    @torch.no_grad()
    def __init__(self, model: EnergyModel) -> None:
        self._inputs, self._expected, watch = {}, {}, _Float32Watch()
        for name, frames in _cases(model.elements, model.edge_cutoff()).items():
            self._inputs[name] = tuple(from_ase(frames, device="cpu"))
            try:
                with watch:
                    self._expected[name] = model(*from_ase(frames, device=device_of(model)))
            except (RuntimeError, ValueError, LookupError) as error:
                raise ValueError(
                    f"the model fails on {name}, which an engine may give it: {one_line(error)}"
                ) from error
        self._tolerance = _TOLERANCES[torch.float32 if watch.has_seen else torch.float64]

    def require_same(self, path: Path) -> None:
        """Raises unless the file gives the model's numbers."""
        for name, results in self._run(path).items():
            if isinstance(results, str):
                raise ValueError(f"its file fails on {name}: {results}{_hint(name)}")
            for quantity, found in results:
                expected = self._expected[name][quantity].cpu()
                scale = max(float(expected.nan_to_num(0, 0, 0).abs().max()), 1.0)
                if not torch.allclose(found, expected, 0, self._tolerance * scale, equal_nan=True):
                    gap = float((found - expected).abs().max())
                    raise ValueError(
                        f"its file gives other {quantity} for {name}, by up to {gap:.2g}{_hint(name)}"
                    )

    def _run(self, path: Path) -> dict[str, Any]:
        package_parent = Path(__file__).parents[2]
        search_path = os.pathsep.join([str(package_parent), *filter(None, sys.path)])
        program = f"import sys, {__name__} as it; it.answer(*sys.argv[1:])"
        with tempfile.TemporaryDirectory() as folder:
            exchange = Path(folder, "tensors")
            torch.save(self._inputs, exchange)
            done = subprocess.run(
                [sys.executable, "-P", "-c", program, path, exchange],
                env=os.environ | {"PYTHONPATH": search_path},
                capture_output=True,
                text=True,
                check=False,
            )
            if done.returncode != 0:
                cause = done.stderr.strip().rpartition("\n")[2] or f"code {done.returncode}"
                raise ValueError(f"a new process cannot run its file: {cause}")
            return torch.load(exchange, weights_only=True)


def _hint(case: str) -> str:
    """What may have made a difference in this case."""
    hints = ["a branch by the number of atoms or edges"] if case == _LONE else []
    if torch.get_default_dtype() != torch.float32:
        hints.append("a tensor without a dtype, which is float32 in an engine")
    return f"; look for {', or '.join(hints)}" if hints else ""


def _results(model: Any, structures: list[Tensor]) -> list[tuple[str, Tensor]]:
    """Those of `forward`. One cluster also goes through `from_list`, with all of its pairs."""
    outputs = model(*structures)
    results = [(quantity, outputs[quantity]) for quantity in _COMPARED]
    positions, numbers, cell, *_ = structures
    if len(cell) == 1:
        count = len(numbers)
        neighbors = (1 - torch.eye(count)).nonzero()[:, 1].contiguous()
        offsets = (count - 1) * torch.arange(count + 1)
        energies, forces, _ = model.from_list(positions, numbers, offsets, neighbors)
        results += [("energies", energies), ("forces", forces)]
    return results


@torch.no_grad()
def answer(path: str, exchange: str) -> None:
    """What the new process does: it replaces each case's inputs by its results, or by an error."""
    answers: dict[str, Any] = {}
    try:
        model = CompiledPotential(path) if path.endswith(".pt2") else load_exported(path)
    except ValueError as error:
        sys.exit(one_line(error))
    for name, structures in torch.load(exchange, weights_only=True).items():
        try:
            answers[name] = _results(model, structures)
        except Exception as error:  # TorchScript and packages raise many kinds
            answers[name] = one_line(error)
    torch.save(answers, exchange)
