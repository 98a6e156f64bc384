"""The files that an input asks for, beside those of every fit."""

from __future__ import annotations

import copy
import shutil
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..._common.memory import require_memory
from ..._common.units import BAR
from ..._descriptors.ace.descriptor import ACEDescriptor
from ..._engines.export import export
from ..._formats.endings import ending_of
from ..._potentials.models.base import ElementwiseModel
from ..._potentials.potential import Potential
from ..._storage.load_save import save
from ..._storage.to_lammps import stock_family
from .._data.batches import weight_table
from .._linear.design import DesignMatrix
from .job import FitsnapJob


def _in_fitsnaps_order(design: DesignMatrix, values: Tensor) -> Tensor:
    """The design's columns, along the first axis, element by element with any constant first."""
    return design.by_element(values)[:, 0 if design.free else 1 :].flatten(0, 1)


@torch.no_grad()
def _arrays(job: FitsnapJob) -> dict[str, Tensor]:
    """For each structure the unweighted rows of energy per atom, forces, and pressure in bar."""
    design, samples = job.design(), job.training + job.testing
    entries = sum(7 + 3 * len(sample.atoms) for sample in samples) * design.columns
    require_memory("the array of descriptors", 2 * entries, "Switch dump_descriptors off.")
    units = torch.tensor([[1, 1, BAR]], dtype=torch.float64, device="cpu")
    blocks = []
    weights = []
    for sample in samples:
        energy, stress, forces = design.rows([sample], units).rows.split(
            [1, 6, 3 * len(sample.atoms)]
        )
        factors = (weight_table([sample]) / units)[0].tolist()
        for rows, factor, is_used in zip(
            (energy, forces, stress), factors, job.settings.uses, strict=True
        ):
            if is_used:
                blocks.append(rows.cpu())
                weights += [factor] * len(rows)
    table = torch.cat(blocks)
    descriptors = _in_fitsnaps_order(design, table[:, :-1].t()).t()
    return {"descriptors": descriptors, "truth": table[:, -1], "weights": table.new_tensor(weights)}


def _format_acecoeff(potential: Potential, descriptor: ACEDescriptor) -> str:
    lines = [
        "# Written by torchsnap",
        "",
        f"{len(descriptor.elements)} {1 + descriptor.num_features}",
    ]
    state = potential.model.state_dict()
    for centre, element in enumerate(descriptor.elements):
        lines += [element, f" {state['bias'][centre].item()!r:<28} #  B[0]"]
        functions = zip(
            descriptor.spec.functions[centre], state["weight"][centre].tolist(), strict=True
        )
        for index, (f, weight) in enumerate(functions, 1):
            lines.append(f" {weight!r:<28} #  B{[index, centre, *f.mus, *f.ns, *f.ls]}")
    return "\n".join([*lines, "", "# End of potential", ""])


def _write_posterior(
    job: FitsnapJob, potential: Potential, folder: Path, mean: Tensor, covariance: Tensor
) -> None:
    design = job.design()
    np.save(folder / "mean.npy", _in_fitsnaps_order(design, mean).cpu())
    np.save(
        folder / "covariance.npy",
        _in_fitsnaps_order(design, _in_fitsnaps_order(design, covariance).t()).cpu(),
    )
    drawn = Potential(potential.descriptor, copy.deepcopy(potential.model))
    assert isinstance(drawn.model, ElementwiseModel)
    generator = np.random.default_rng(0)
    ending = ".yace" if stock_family(drawn) == "pace" else ".snapcoeff"
    for index in range(job.settings.solver.samples):
        values = generator.multivariate_normal(
            mean.cpu(), covariance.cpu(), check_valid="ignore", method="eigh"
        )
        drawn.model.load_file_order(design.by_element(torch.from_numpy(values)))
        save(drawn, folder / f"{job.settings.potential_name}_{index:03}{ending}")


def write_outputs(job: FitsnapJob, potential: Potential, folder: Path, report: str) -> None:
    """Adds them to a folder that has the potential's files for LAMMPS."""
    settings, descriptor = job.settings, potential.descriptor
    (folder / settings.metrics_name).write_text(report, encoding="utf-8")
    if settings.data.seed is not None:
        (folder / "RandomSamplingSeed.txt").write_text(f"{settings.data.seed}\n")
    include = folder / (settings.potential_name + ending_of(stock_family(potential), "include"))
    if include.exists():
        shutil.copyfile(include, folder / f"{settings.potential_name}.mod")
    for kind, values in _arrays(job).items() if settings.arrays else ():
        if kind in settings.arrays:
            np.save(folder / settings.arrays[kind], values)
    if job.posterior is not None:
        _write_posterior(job, potential, folder, *job.posterior)
    if isinstance(descriptor, ACEDescriptor) and not settings.only_test:
        save(descriptor, folder / "coupling_coefficients.yace")
        if settings.solver.network is None:
            (folder / f"{settings.potential_name}.acecoeff").write_text(
                _format_acecoeff(potential, descriptor)
            )
    if settings.solver.network is not None:
        export(potential, (folder / settings.solver.network.output_file).with_suffix(".pt"))
