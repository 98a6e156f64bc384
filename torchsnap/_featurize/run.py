"""From trajectory files to a store, over one process or many, resuming where a run stopped."""

from __future__ import annotations

import contextlib
import json
import shutil
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from .._common import distributed
from .._common.atomic_write import recover, sole_writer
from .._common.errors import naming_file
from .._descriptors.base import Descriptor
from .._descriptors.grid import GridDescriptor
from .._formats.trajectories.reading import Reading
from .._storage.checkpoint import describe_descriptor
from .._version import __version__
from . import npz_and_mala
from .jobs import GridJob, Job, make_job
from .prefetch import Transfers, one_ahead
from .source import Source
from .store import FORMAT_VERSION, Store, read_attributes


@dataclass
class Request:
    """What `torchsnap featurize` was asked for."""

    inputs: list[Path]
    output: Path
    frames: slice
    reading: Reading
    means: bool
    jacobians: bool
    dtype: torch.dtype
    overwrite: bool

    @property
    def work(self) -> Path:
        """A folder beside the output, for receipts and copies of the input. It goes at the end."""
        return self.output.with_name(f"{self.output.name}.partial")

    @property
    def store(self) -> Path:
        return self.work / "store.zarr" if self.output.suffix in (".npz", ".npy") else self.output


def _check_output(request: Request, frames: int) -> None:
    """Refuses to replace finished output without the flag, and a foreign folder even with it."""
    targets = (
        npz_and_mala.mala_paths(request.output, frames)
        if request.output.suffix == ".npy"
        else [request.output]
    )
    # Numbered files that an unfinished run wrote are its own to write again.
    converting = request.output.suffix == ".npy" and read_attributes(request.store) is not None
    may_replace = request.overwrite or converting
    for target in filter(Path.exists, targets):
        attributes = read_attributes(target)
        if target.is_dir() and attributes is None:
            if target != request.store or any(target.iterdir()):
                raise FileExistsError(
                    f"{target} exists and is not a torchsnap store; choose another name"
                )
        elif any(target.samefile(path) for path in request.inputs if path.exists()):
            raise FileExistsError(f"{target} is also an input; choose another name")
        elif not may_replace and (attributes is None or attributes["complete"]):
            raise FileExistsError(f"{target} already exists; pass --overwrite to replace it")


def _attributes(request: Request, source: Source, job: Job) -> dict[str, Any]:
    settings = {
        **source.identity(),
        "dtype": str(request.dtype).removeprefix("torch."),
        "grid": job.grid.shape if isinstance(job, GridJob) else None,
        "means": request.means,
        "jacobians": request.jacobians,
        "chunks": job.chunks,
    }
    attributes = {
        "torchsnap_version": __version__,
        "labels": job.descriptor.labels,
        "descriptor": describe_descriptor(job.descriptor),
        "inputs": [path.name for path in request.inputs],
        "settings": settings,
    }
    return dict(json.loads(json.dumps(attributes)))


def _open_store(request: Request, source: Source, job: Job) -> list[int]:
    """Makes the store, or checks that an unfinished one is of this run. Returns the units to do."""
    store = Store(request.store, request.work, job)
    wanted = _attributes(request, source, job)
    stored = read_attributes(request.store)
    if stored is None or request.overwrite:
        store.create(wanted)
        return store.pending()
    had = {
        **stored["settings"],
        "descriptor": stored["descriptor"],
        "version": stored["format_version"],
    }
    has = {**wanted["settings"], "descriptor": wanted["descriptor"], "version": FORMAT_VERSION}
    keys = dict.fromkeys([*has, "topology_sha256"])
    if differences := [x.removesuffix("_sha256") for x in keys if had.get(x) != has.get(x)]:
        raise ValueError(
            f"{request.output} was begun with other settings or input, which cannot be mixed in (these differ: "
            f"{', '.join(differences)}); pass --overwrite to start again"
        )
    pending = store.pending()
    print(f"resuming: {job.units - len(pending)} of {job.units} parts are done", file=sys.stderr)
    return pending


def _compute(store: Store, job: Job, pending: list[int], transfers: Transfers) -> None:
    rank, size = distributed.rank_and_size()
    # Consecutive units, so that each process reads its own stretch of the input.
    share = pending[len(pending) * rank // size : len(pending) * (rank + 1) // size]

    def rows(index: int) -> int:
        return int(np.prod([part.stop - part.start for part in job.region(index)[:-1]]))

    def write(item: tuple[int, Callable[[], dict[str, Tensor]]]) -> int:
        store.write(item[0], item[1]())
        return item[0]

    downloads = (
        (index, transfers.download(results)) for index, _, results in job.run(share, transfers)
    )
    name = "featurizing" if size == 1 else f"featurizing (rank 0 of {size})"
    unit = " points" if isinstance(job, GridJob) else " atoms"
    with tqdm(
        desc=name, total=sum(map(rows, share)), unit=unit, unit_scale=True, disable=rank > 0
    ) as bar:
        for index in one_ahead(write, downloads):
            bar.update(rows(index))
    distributed.gather(None)


def _finish(request: Request, store: Store) -> None:
    store.collect(request.means)
    store.seal()
    if request.output.suffix == ".npz":
        npz_and_mala.write_npz(request.store, request.output)
    elif request.output.suffix == ".npy":
        npz_and_mala.write_mala(request.store, request.output)
    shutil.rmtree(request.work)


def _claim(request: Request, cleanup: contextlib.ExitStack) -> None:
    """Makes the work folder, and keeps a second run out of it."""
    work = request.work
    if not request.output.parent.is_dir():
        raise FileNotFoundError(
            f"{request.output}: the folder {request.output.parent} does not exist"
        )
    if work.exists() and any(work.iterdir()) and not (work / "torchsnap").exists():
        raise FileExistsError(f"{work} is needed as a work folder, but holds something else")
    work.mkdir(exist_ok=True)
    (work / "torchsnap").touch()
    cleanup.enter_context(sole_writer(request.output, work / "lock"))

    def remove_if_unused() -> None:
        attributes = read_attributes(request.store)
        resumable = attributes is not None and not attributes["complete"]
        if not resumable and not (work / "store.zarr").exists():
            shutil.rmtree(work, ignore_errors=True)

    cleanup.callback(remove_if_unused)


def run(
    request: Request,
    choose_descriptor: Callable[[Source], Descriptor | GridDescriptor],
    device: torch.device,
) -> Job:
    """Featurizes. Under torchrun every process calls this, and all must see the same files."""
    with contextlib.ExitStack() as cleanup, naming_file(request.output):

        def index() -> Source:
            recover(request.output.parent)
            _check_output(request, 1)
            _claim(request, cleanup)
            source = Source(request.inputs, request.frames, request.reading, request.work)
            _check_output(request, len(source))
            source.frame(0)  # what is wrong with every frame is refused before a store is made
            source.close()
            for message in source.warnings:
                warnings.warn(message, stacklevel=2)
            return source

        source = distributed.on_first(index)
        job = make_job(
            source, choose_descriptor(source).to(device), request.dtype, request.jacobians
        )
        pending = distributed.on_first(lambda: _open_store(request, source, job))
        store = Store(request.store, request.work, job)
        _compute(store, job, pending, Transfers(device))
        if request.jacobians:
            store.copy_edges(distributed.on_first(store.plan_edges), *distributed.rank_and_size())
            distributed.gather(None)
        distributed.on_first(lambda: _finish(request, store))
    return job
