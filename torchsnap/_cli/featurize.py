"""Write the descriptors of every frame of some trajectories to a store.

The same command resumes a run that was stopped, and under torchrun shares the work.
"""

from __future__ import annotations

import argparse
import re
from pathlib import Path

from ase.data import chemical_symbols

from .._common import distributed
from .._descriptors.base import Descriptor
from .._descriptors.grid import GridDescriptor
from .._featurize.source import Source
from . import options as shared

_ENDINGS = (".zarr", ".npz", ".npy")


def _slice(text: str) -> slice:
    if not re.fullmatch(r"-?\d+|(-?\d+)?:(-?\d+)?(:(-?0*[1-9]\d*)?)?", text):
        raise argparse.ArgumentTypeError(f"expected START:STOP:STEP or one index, got '{text}'")
    parts = [int(part) if part else None for part in text.split(":")]
    return slice(*parts) if len(parts) > 1 else slice(int(text), int(text) + 1 or None)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs", metavar="TRAJECTORY", nargs="+", type=Path, help="files or folders of structures"
    )
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        type=Path,
        help="a Zarr store; or a .npz; or, with --grid, MALA's .npy",
    )
    shared.add_elements(
        parser, "the element of each numeric type of a dump, and the descriptor's elements"
    )
    parser.add_argument(
        "--frames",
        type=_slice,
        default=slice(None),
        metavar="START:STOP:STEP",
        help="which frames to take, as a Python slice",
    )
    parser.add_argument(
        "--grid",
        type=int,
        nargs=3,
        metavar=("NX", "NY", "NZ"),
        help="describe the points of a regular grid instead of the atoms",
    )
    parser.add_argument("--means", action="store_true", help="also store each frame's mean")
    parser.add_argument(
        "--jacobians",
        action="store_true",
        help="also store each atom's derivatives by the vectors to its neighbours",
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="replace earlier output, finished or not"
    )
    shared.add_reading(parser)
    shared.add_device(parser)
    shared.add_descriptor(parser)


def _descriptor(options: argparse.Namespace, source: Source) -> Descriptor | GridDescriptor:
    def find_elements() -> list[str]:
        if not shared.tells_elements_apart(options):
            return list(chemical_symbols[1:])
        return sorted(source.frame(0).to_ase().symbols.species())

    descriptor = shared.descriptor_of(options, find_elements, {})
    return GridDescriptor(descriptor, options.grid) if options.grid else descriptor


def run(options: argparse.Namespace) -> None:
    from .._featurize import run as featurize  # zarr takes a while to import

    is_store = featurize.read_attributes(options.output) is not None  # which may be resumed
    if (
        re.fullmatch(r"\.\d*[A-Za-z]\w*", options.output.suffix)
        and options.output.suffix not in _ENDINGS
        and not is_store
    ):
        raise ValueError(
            f"{options.output}: featurize does not write {options.output.suffix} files; the name "
            f"must end in {', '.join(_ENDINGS)}"
        )
    if options.output.suffix == ".npy" and (not options.grid or options.means):
        raise ValueError(
            "a .npy is MALA's layout, which needs --grid and has no means; use .npz or .zarr"
        )
    request = featurize.Request(
        options.inputs,
        options.output,
        options.frames,
        shared.reading_of(options),
        options.means,
        options.jacobians,
        shared.dtype_of(options),
        options.overwrite,
    )
    job = featurize.run(
        request,
        lambda source: _descriptor(options, source),
        distributed.local_device(options.device),
    )
    if distributed.rank_and_size()[0] == 0:
        print(f"wrote {options.output}: {len(job.source)} frames, descriptors {list(job.shape)}")
