"""Prints every speed figure beside its peer. docs/reference/performance.md has the method."""

from __future__ import annotations

import argparse
from pathlib import Path

import torch

from torchsnap._native import loader

from . import ace, learning, own_models, peak, plot, snap, training, workflows
from .timing import Amount, Ratio

SECTIONS = {
    section.__name__: section
    for section in (
        *(snap.published, snap.potentials, snap.descriptors, snap.grids, ace.ace, ace.ace_set_up),
        *(training.training, learning.learning, own_models.edge_weights, own_models.messages),
        *(
            snap.scaling,
            snap.memory,
            snap.streaming,
            workflows.engines,
            workflows.featurizing,
            workflows.threads,
            workflows.processes,
        ),
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "sections", nargs="*", help=f"some of {', '.join(SECTIONS)}; by default all"
    )
    parser.add_argument("--device", default="cpu")
    parser.add_argument(
        "--rounds", type=int, default=5, help="how often each side of a row is timed"
    )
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
    print(
        "| work | against | speed-up | range | µs | µs against |\n|---|---|---|---|---|---|",
        flush=True,
    )
    ratios: list[Ratio] = []
    amounts: dict[str, list[Amount]] = {}
    for name in options.sections or SECTIONS:
        for figure in SECTIONS[name](options):
            if isinstance(figure, Ratio):
                print(figure.row(), flush=True)
                ratios.append(figure)
            else:
                amounts.setdefault(figure.unit, []).append(figure)
    for unit, rows in amounts.items():
        print(f"\n| work | {unit} |\n|---|---|", *(amount.row() for amount in rows), sep="\n")
    if options.plot:
        plot.draw(ratios, options.plot, hardware)


if __name__ == "__main__":
    main()
