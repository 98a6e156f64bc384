"""Prints every speed figure beside its peer and its target. docs/performance.md has the method."""

from __future__ import annotations

import argparse
from pathlib import Path

import torch

from torchsnap._native import loader

from . import ace, learning, peak, plot, snap, training, workflows

SECTIONS = {
    section.__name__: section
    for section in (
        *(snap.descriptors, snap.potentials, snap.grids, ace.ace, ace.ace_set_up),
        *(training.training, learning.learning),
        *(snap.scaling, workflows.engines, workflows.featurizing, workflows.parallel),
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "sections", nargs="*", help=f"some of {', '.join(SECTIONS)}; by default all"
    )
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--rounds", type=int, default=4)
    parser.add_argument(
        "--ace-files",
        type=Path,
        help="a folder with FitSNAP's Ta_coupling_coefficients.yace and Ta_ridge_pot.yace",
    )
    parser.add_argument(
        "--fitsnap-input", type=Path, help="FitSNAP's Ta-example.in, beside its data and its result"
    )
    parser.add_argument("--plot", type=Path, help="where to draw the speed-ups")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()}")

    torch.set_num_threads(1)
    counts = peak.counts()
    hardware = (
        f"one {loader.instruction_set()} core"
        if options.device == "cpu"
        else torch.cuda.get_device_name(options.device)
    )
    print(
        f"torch {torch.__version__}, {hardware}; the core peaks at {counts.peak / 1e9:.1f} G multiply-adds a second."
    )
    print(
        f"An atom of case W takes {counts.forward} multiply-adds forward and {counts.backward} backward.\n"
    )
    print("| work | measured | target | per atom or point |\n|---|---|---|---|", flush=True)
    figures = []
    for name in options.sections or SECTIONS:
        for figure in SECTIONS[name](options):
            print(figure.row(counts.peak), flush=True)
            figures.append(figure)
    if options.plot:
        plot.draw(figures, options.plot, hardware)


if __name__ == "__main__":
    main()
