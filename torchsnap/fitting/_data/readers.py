"""Training data from files and folders."""

from __future__ import annotations

import contextlib
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path

from ..._common import arguments
from ..._common.errors import FormatError, blamed_on
from ..._common.paths import FilePath
from ..._formats.trajectories.inputs import CellLike, index_inputs, read_cell, with_cell
from .labels import LabelReader
from .plausibility import warn_of_other_units
from .samples import Sample, StructureDataset


def read_dataset(
    paths: FilePath | Iterable[FilePath],
    *,
    energy_key: str = "energy",
    forces_key: str = "forces",
    stress_key: str = "stress",
    group_key: str = "group",
    stress_units: str | None = None,
    elements: Sequence[str] | None = None,
    cell: CellLike | None = None,
    extra: str | Iterable[str] = (),
    energy_unit: str | None = None,
    length_unit: str | None = None,
) -> StructureDataset:
    """Reads structures with their energies, forces and stresses, from files or folders.

    Folders are searched at every depth, and `print(dataset)` shows what was found.

    Labels are found under their usual spellings; docs/guide/data.md lists those, and the formats.
    A structure's group is its `group_key` or `config_type`; failing that, its file's name.
    MACE's and NEP's weights become its `relative_weights`, and a label of weight 0 is not read.

    Args:
        paths: one file or folder, or several.
        energy_key: the data's name for the energy, in eV.
        forces_key: its name for the forces, in eV/Angstrom.
        stress_key: its name for the stress, or for a virial in eV if the name has "virial" in it.
        group_key: its name for the group.
        stress_units: "ase" (eV/A^3) or "GPa", with tension positive; "kbar" (VASP's) or "fitsnap"
            (bar), with compression positive. FitSNAP's xyz and ASE's use the same key, so without
            this an xyz stress is accepted only beside a virial, or from a file in ASE's own style
            and of a plausible size.
        elements: the element of each numeric type, for files without names of their own.
        cell: for structures without one: three lengths in Angstrom, those and three angles in
            degrees, or three lattice vectors.
        extra: the keys of other numeric labels, such as charges or dipoles, which every structure
            must have. `collate` puts them into `batch.extra`, in the file's units.
        energy_unit: that of files that state none: "eV" (the default), "meV", "hartree",
            "rydberg", "kcal/mol" or "kJ/mol". Forces and stresses follow from the two units.
        length_unit: the same for lengths: "angstrom" (the default), "bohr", "nm" or "pm".

    Example:
        >>> data = ts.fitting.read_dataset("train.extxyz")
        >>> len(data), data.elements
        (80, ['Au', 'Cu'])
    """
    arguments.require_type("extra", extra, Iterable, "a list of keys")
    names = list(dict.fromkeys([extra] if isinstance(extra, str) else extra))
    for name in names:
        arguments.require_type("each entry of extra", name, str, "the name of a key")
    reader = LabelReader(
        energy_key, forces_key, stress_key, group_key, stress_units, names, energy_unit, length_unit
    )
    vectors = read_cell(cell)
    samples: list[Sample] = []
    by_file: list[list[Sample]] = []
    with tempfile.TemporaryDirectory() as spool:
        for trajectory, group in index_inputs(paths, elements, vectors, Path(spool)):
            if trajectory.truncation:
                raise FormatError(trajectory.truncation)
            first = len(samples)
            with contextlib.closing(trajectory):
                for place, bare_frame, labels in trajectory.labelled():
                    with blamed_on(place):
                        frame = with_cell(reader.in_angstrom(bare_frame, labels), vectors)
                        values = reader.read(frame, labels, group)._asdict()
                        samples.append(Sample(frame.to_ase(), **values, source=place))
            by_file.append(samples[first:])
    warn_of_other_units(by_file)
    for name in ("energy", "forces", "stress"):
        is_found = any(label == name for label, _, _ in reader.report.used)
        if (key := getattr(reader, name)) != name and not is_found:
            raise ValueError(f"{name}_key is '{key}', but no structure has that key")
    return StructureDataset.from_files(samples, reader.report)
