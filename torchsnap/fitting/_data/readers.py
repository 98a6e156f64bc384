"""Training data from files and folders."""

from __future__ import annotations

import contextlib
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path

from ..._common import arguments
from ..._common.errors import FormatError, blamed_on
from ..._common.paths import FilePath
from ..._formats.trajectories.cells import CellLike, PbcLike
from ..._formats.trajectories.inputs import index_inputs
from ..._formats.trajectories.reading import Reading
from .labels import LabelReader
from .plausibility import warn_of_other_units
from .samples import Sample, StructureDataset


def read_dataset(
    paths: FilePath | Iterable[FilePath],
    *,
    energy_key: str | None = None,
    forces_key: str = "forces",
    stress_key: str = "stress",
    group_key: str = "group",
    stress_units: str | None = None,
    elements: Sequence[str] | None = None,
    cell: CellLike | None = None,
    extra: str | Iterable[str] = (),
    energy_unit: str | None = None,
    length_unit: str | None = None,
    pbc: PbcLike | None = None,
    topology: FilePath | None = None,
) -> StructureDataset:
    """Reads structures with their energies, forces and stresses, from files or folders.

    Folders are searched at every depth, and `print(dataset)` shows what was found.

    Labels are found under their usual spellings; docs/guide/data.md lists those, and the formats.
    A structure's group is its `group_key` or `config_type`; failing that, its file's name.
    MACE's and NEP's weights become its `relative_weights`, and a label of weight 0 is not read.

    Args:
        paths: one file or folder, or several.
        energy_key: the data's name for the energy, in eV. By default it is the one that the forces
            belong to, which is the free energy where a calculation has both.
        forces_key: its name for the forces, in eV/Angstrom.
        stress_key: its name for the stress, or for a virial in eV if the name has "virial" in it.
        group_key: its name for the group.
        stress_units: "ase" (eV/A^3) or "GPa", with tension positive; "kbar" (VASP's) or "fitsnap"
            (bar), with compression positive; or "ase-reversed" or "GPa-reversed", with the other
            sign. FitSNAP's xyz and ASE's use the same key, so without this an xyz stress is accepted
            only beside a virial, or from a file in ASE's own style and of a plausible size.
        elements: the element of each numeric type, for files without names of their own.
        cell: for structures without one: three lengths in Angstrom, those and three angles in
            degrees, or three lattice vectors.
        extra: the keys of other numeric labels, such as charges or dipoles, which every structure
            must have. `collate` puts them into `batch.extra`, in the file's units.
        energy_unit: that of files that state none: "eV" (the default), "meV", "hartree",
            "rydberg", "kcal/mol" or "kJ/mol". Forces and stresses follow from the two units.
        length_unit: the same for lengths: "angstrom" (the default), "bohr", "nm" or "pm".
        pbc: three bools, or one for all axes. An axis for which it is false is not periodic.
        topology: a file that gives each atom's element, for files that do not or that name them wrongly.

    Example:
        >>> data = ts.fitting.read_dataset("train.extxyz")
        >>> len(data), data.elements
        (80, ['Au', 'Cu'])
    """
    arguments.require_type("extra", extra, Iterable, "a list of keys")
    names = list(dict.fromkeys([extra] if isinstance(extra, str) else extra))
    for name in names:
        arguments.require_type("each entry of extra", name, str, "the name of a key")
    reading = Reading.of(elements, cell, pbc, topology, length_unit)
    reader = LabelReader(
        energy_key, forces_key, stress_key, group_key, stress_units, names, energy_unit, length_unit
    )
    samples: list[Sample] = []
    by_file: list[list[Sample]] = []
    with tempfile.TemporaryDirectory() as spool:
        for found in index_inputs(paths, reading, Path(spool)):
            if found.trajectory.truncation:
                raise FormatError(found.trajectory.truncation)
            first = len(samples)
            with contextlib.closing(found.trajectory):
                for place, frame, labels in found.labelled():
                    with blamed_on(place):
                        values = reader.read(frame, labels, found.group)._asdict()
                        samples.append(Sample(frame.to_ase(), **values, source=place))
            by_file.append(samples[first:])
    # In data that has placeholders, the zeros of a perfect crystal are those too.
    for sample in samples if reader.report.placeholders else ():
        if sample.stress is not None and not sample.stress.any():
            sample.stress = None
            reader.report.placeholders += 1
    warn_of_other_units(by_file)
    for name in ("energy", "forces", "stress"):
        is_found = any(label == name for label, _, _ in reader.report.used)
        is_found |= name == "stress" and reader.report.placeholders > 0
        if (key := getattr(reader, name)) not in (name, None) and not is_found:
            raise ValueError(f"{name}_key is '{key}', but no structure has that key")
    return StructureDataset.from_files(samples, reader.report)
