"""The one place that decides which of a structure's keys are its energy, forces, stress and weights."""

from __future__ import annotations

import collections
import math
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from ase import units
from ase.stress import voigt_6_to_full_3x3_stress

from ..._common.structures import Frame
from ..._common.units import BAR
from ..._formats.trajectories.base import Labels
from ..._formats.units import energy_factor, named_factor
from .weights import LABELS, Weights


class StressUnit(NamedTuple):
    """A factor to ASE's eV/Angstrom^3 with tension positive, and how to say it."""

    factor: float
    text: str


STRESS_UNITS = {
    "ase": StressUnit(1.0, "eV/Angstrom^3, tension positive"),
    "fitsnap": StressUnit(-1 / BAR, "bar, compression positive"),
    "GPa": StressUnit(units.GPa, "GPa, tension positive"),
    "kbar": StressUnit(-0.1 * units.GPa, "kbar, compression positive"),
    "ase-reversed": StressUnit(-1.0, "eV/Angstrom^3, compression positive"),
    "GPa-reversed": StressUnit(-units.GPa, "GPa, compression positive"),
}
_UNIT_WORDS = {"kbar": "kbar", "kb": "kbar", "gpa": "GPa", "bar": "fitsnap"}
_IMPLAUSIBLE_STRESS = 50.0  # eV/Angstrom^3, or 8 TPa
_NO_VIRIAL = -1e6  # GPUMD's mark for a structure without one
_MOST_SMEARING = 0.1  # eV/atom; an energy that is further from the free energy has been shifted
_AGREEMENT = 0.05  # relative, between a stress and the virial beside it

# A key is one of these stems, with any of the qualifiers before or after it.
_STEMS = {
    "energy": ("energy", "free energy", "freeenergy", "totalenergy", "potential energy", "toten"),
    "forces": ("force", "forces"),
    "stress": ("stress", "stresses"),
    "virial": ("virial", "virials"),
}
_QUALIFIERS = re.compile(
    r"ref|reference|dft|qm|true|target|total|tot|vasp|castep|aims|qe|espresso|cp2k|orca|gpaw|abinit"
    r"|siesta|gaussian|lda|gga|pbe|pbe0|pbesol|rpbe|scan|r2scan|hse|hse06|b3lyp|ccsd|mp2|ev|tensor"
)
_LOOKALIKE = re.compile(
    r"energ|force|stress|virial|^(e|e0|etot|e_tot|epot|pe|f|f[xyz]|gradients?)$"
)

# MACE's weights multiply squared errors. NEP's loss is a root mean square, so its weight multiplies
# the errors themselves, as ours do. Each key has the labels that it is for, and its power.
_WEIGHT_KEYS = {
    "config_weight": (LABELS, 0.5),
    "config_energy_weight": (("energy",), 0.5),
    "config_forces_weight": (("forces",), 0.5),
    "config_stress_weight": (("stress",), 0.5),
    "config_virials_weight": (("stress",), 0.5),
    "weight": (LABELS, 1.0),
}


def label_array(name: str, value: Any, shapes: list[tuple[int, ...]]) -> np.ndarray:
    """A finite array of one of these shapes."""
    try:
        array = np.array(value, dtype=np.float64)
    except (ValueError, TypeError, OverflowError):
        raise ValueError(f"{name} must be numeric, got {str(value)[:40]!r}") from None
    if array.shape not in shapes:
        raise ValueError(f"{name} must have shape {list(shapes[0])}, got {list(array.shape)}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} has a NaN or infinite value")
    return array


def full_tensor(name: str, value: Any) -> np.ndarray:
    """[3, 3], from that, from nine numbers, or from six in Voigt order."""
    tensor = label_array(name, value, [(3, 3), (6,), (9,)])
    return voigt_6_to_full_3x3_stress(tensor) if tensor.size == 6 else tensor.reshape(3, 3)


def _words(key: str) -> list[str]:
    return re.split(r"[_\-. ]+", key.lower())


def _is_spelling(key: str, label: str) -> bool:
    skipped = _UNIT_WORDS if label == "stress" else {}
    stem = [w for w in _words(key) if not _QUALIFIERS.fullmatch(w) and w not in skipped]
    return " ".join(stem) in _STEMS[label]


def _exactly(values: Mapping[str, Any], key: str) -> str | None:
    """The key as it is written, or else in another letter case."""
    if key in values:
        return key
    return next((name for name in reversed(list(values)) if name.lower() == key.lower()), None)


def _sole_spelling(values: Mapping[str, Any], label: str) -> str | None:
    keys = [key for key in values if _is_spelling(key, label)]
    if len(keys) > 1:
        option = "stress" if label == "virial" else label
        raise ValueError(
            f"the {label} could be {' or '.join(map(repr, keys))}; "
            f"choose with --{option}-key or {option}_key"
        )
    return keys[0] if keys else None


@dataclass
class LabelReport:
    """How many structures had each label under each key and unit, and each key that was not used."""

    used: collections.Counter[tuple[str, str, str]] = field(default_factory=collections.Counter)
    unused: collections.Counter[str] = field(default_factory=collections.Counter)
    warned: set[str] = field(default_factory=set)
    placeholders: int = 0  # stresses of exact zeros, which were left out

    def lines(self) -> list[str]:
        lines = []
        for label in ("energy", "forces", "stress"):
            parts = [
                f"'{key}' in {count} structures ({unit})"
                for (name, key, unit), count in self.used.items()
                if name == label
            ]
            lines.append(f"{label}: {'; '.join(parts) or 'none'}")
        if self.placeholders:
            lines[-1] += f"; left out {self.placeholders} of exact zeros, as placeholders"
        weights = [
            f"'{key}' in {n} structures" for (x, key, _), n in self.used.items() if x == "weight"
        ]
        if weights:
            lines.append(f"weights: {'; '.join(weights)}")
        extra = [
            f"'{key}' of {owner} in {count} structures"
            for (name, key, owner), count in self.used.items()
            if name == "extra"
        ]
        if extra:
            lines.append(f"extra: {'; '.join(extra)}")
        if self.unused:
            parts = [f"'{key}' in {count} structures" for key, count in self.unused.items()]
            lines.append(f"not used: {'; '.join(parts)}")
        return lines


class Values(NamedTuple):
    """A structure's labels, in ASE's units and signs."""

    energy: Any
    forces: Any
    stress: np.ndarray | None
    group: str
    relative_weights: Weights | None
    extra: dict[str, Any] | None


@dataclass
class LabelReader:
    """Reads labels. A key that is the label's own name also stands for its usual spellings."""

    energy: str | None = None
    forces: str = "forces"
    stress: str = "stress"
    group: str = "group"
    stress_units: str | None = None
    extra: Sequence[str] = ()
    energy_unit: str | None = None
    length_unit: str | None = None
    report: LabelReport = field(default_factory=LabelReport)

    def __post_init__(self) -> None:
        if self.stress_units is not None and self.stress_units not in STRESS_UNITS:
            raise ValueError(
                f"stress_units must be one of {list(STRESS_UNITS)}, got {self.stress_units!r}"
            )
        if self.energy_unit is not None:
            named_factor("energy_unit", "energy", self.energy_unit)

    def _warn_once(self, message: str) -> None:
        if message not in self.report.warned:
            self.report.warned.add(message)
            warnings.warn(message, stacklevel=3)

    def _factors(self, labels: Labels) -> dict[str, float]:
        """To eV and Angstrom, by quantity. A unit that the file states outranks the user's."""
        unit = None if labels.has_own_units else self.energy_unit
        if labels.needs_units and unit is None and "energy" in labels.of_structure:
            raise ValueError(
                "the file states no units, and its format is used with several. Name that of its "
                "energies too, with --energy-unit or energy_unit="
            )
        energy = labels.units.get("energy") or energy_factor(unit or "eV")
        length = labels.length_factor(self.length_unit)
        derived = {"forces": energy / length, "virial": energy, "stress": energy / length**3}
        return {"energy": energy, "length": length, **derived, **labels.units}

    def _convert_tensors(self, values: dict[str, Any], labels: Labels) -> None:
        """Brings stresses and virials to eV and Angstrom, unless their key or an option has a unit."""
        factors = self._factors(labels)
        for key in values:
            is_named = key.lower() == self.stress.lower()
            if "virial" in key.lower() and "stress" not in key.lower():
                factor = factors["virial"] if is_named or _is_spelling(key, "virial") else 1.0
            else:
                has_unit = self.stress_units or not _UNIT_WORDS.keys().isdisjoint(_words(key))
                is_stress = (is_named or _is_spelling(key, "stress")) and not has_unit
                factor = factors["stress"] if is_stress else 1.0
            if factor != 1:
                values[key] = factor * full_tensor(f"'{key}'", values[key])

    def read(self, frame: Frame, labels: Labels, default_group: str = "all") -> Values:
        """The labels of a frame that is in Angstrom."""
        of_structure, of_atoms = (
            {
                key: value
                for key, value in table.items()
                if isinstance(key, str) and value is not None
            }
            for table in (labels.of_structure, labels.of_atoms)
        )
        extra = {name: self._find_extra(name, of_structure, of_atoms) for name in self.extra}
        # Users of ASE also keep forces in `info`.
        for key in [
            key for key in of_structure if _is_spelling(key, "forces") or key == self.forces
        ]:
            if np.ndim(of_structure[key]) == 2 and key not in labels.calculated:
                value = of_structure.pop(key)
                of_atoms.setdefault(key, value)
        if all(axis in of_atoms for axis in ("fx", "fy", "fz")):
            of_atoms["fx fy fz"] = np.column_stack([of_atoms.pop(f"f{axis}") for axis in "xyz"])

        relative = self._take_weights(of_structure)
        factors = self._factors(labels)
        self._convert_tensors(of_structure, labels)
        most_gap = _MOST_SMEARING * len(frame.numbers) / factors["energy"]
        of_energy = self._energy_key(of_structure, labels, most_gap)
        of_forces = self._key(of_atoms, "forces")
        values = {
            "energy": self._take(of_structure, of_energy, "energy", factors["energy"]),
            "forces": self._take(of_atoms, of_forces, "forces", factors["forces"]),
        }
        has_forces = values["forces"] is not None and bool(np.any(values["forces"]))
        volume = abs(np.linalg.det(frame.cell))
        values["stress"] = self._take_stress(of_structure, labels, volume, has_forces)
        self._note_unused(of_structure, of_atoms, [name for name in values if values[name] is None])
        if relative is not None:  # a label that is switched off is often a placeholder
            values = {
                name: value if getattr(relative, name) else None for name, value in values.items()
            }
        group = _exactly(of_structure, self.group) or _exactly(of_structure, "config_type")
        name = default_group if group is None else labels.texts.get(group, str(of_structure[group]))
        return Values(**values, group=name, relative_weights=relative, extra=extra or None)

    def _energy_key(self, values: Mapping[str, Any], labels: Labels, most_gap: float) -> str | None:
        """With smearing, the forces are the slopes of the free energy."""
        key, free = self._key(values, "energy"), _exactly(values, "free_energy")
        if self.energy is not None or key is None or free is None:
            return key
        first, second = (label_array(f"'{k}'", values[k], [(), (1,)]).item() for k in (key, free))
        is_smeared = first != second and (labels.is_as_computed or abs(first - second) < most_gap)
        return free if is_smeared else key

    def _find_extra(
        self, name: str, of_structure: Mapping[str, Any], of_atoms: Mapping[str, Any]
    ) -> Any:
        """With a row for each atom, or one for the structure."""
        for values, owner in ((of_atoms, "each atom"), (of_structure, "the whole")):
            if (key := _exactly(values, name)) is not None:
                self.report.used["extra", key, owner] += 1
                return values[key] if values is of_atoms else [values[key]]
        known = ", ".join(map(repr, [*of_atoms, *of_structure])) or "no keys"
        raise ValueError(f"extra names '{name}', but this structure has {known}")

    def _take_weights(self, values: dict[str, Any]) -> Weights | None:
        keys = {name: key for name in _WEIGHT_KEYS if (key := _exactly(values, name)) is not None}
        if not keys:
            return None
        if {"config_stress_weight", "config_virials_weight"} <= set(keys):
            is_virial = self._key(values, "stress") is None or "virial" in self.stress.lower()
            del values[keys.pop("config_stress_weight" if is_virial else "config_virials_weight")]
        factors = dict.fromkeys(LABELS, 1.0)
        for name, key in keys.items():
            weight = label_array(f"'{key}'", values.pop(key), [(), (1,)]).item()
            if weight < 0:
                raise ValueError(f"'{key}' must not be negative, got {weight}")
            labels, power = _WEIGHT_KEYS[name]
            for label in labels:
                factors[label] *= math.pow(weight, power)
            self.report.used["weight", key, ""] += 1
        return Weights(**factors)

    def _key(self, values: Mapping[str, Any], label: str) -> str | None:
        wanted = getattr(self, label) or label
        key = _exactly(values, wanted)
        if key is not None or wanted != label:
            return key
        if label == "forces" and "fx fy fz" in values:
            if (rival := _sole_spelling(values, label)) is not None:
                raise ValueError(
                    f"the forces could be '{rival}' or 'fx fy fz'; choose with --forces-key or forces_key"
                )
            return "fx fy fz"
        return _sole_spelling(values, label)

    def _take(self, values: dict[str, Any], key: str | None, label: str, factor: float) -> Any:
        if key is None:
            return None
        unit = "eV" if label == "energy" else "eV/Angstrom"
        self.report.used[label, key, unit if factor == 1 else f"times {factor:.6g}, to {unit}"] += 1
        value = values.pop(key)
        return value if factor == 1 else factor * label_array(f"'{key}'", value, [np.shape(value)])

    def _take_stress(
        self, values: dict[str, Any], labels: Labels, volume: float, has_forces: bool
    ) -> np.ndarray | None:
        key = self._key(values, "stress")
        if volume == 0:
            for name in [name for name in values if name == key or _is_spelling(name, "virial")]:
                del values[name]
            return None
        if key is None and self.stress == "stress":
            key = _sole_spelling(values, "virial")
        if key is None:
            return None
        tensor = full_tensor(f"the stress '{key}'", values.pop(key))
        if has_forces and not tensor.any():  # as FitSNAP's files have where none was computed
            self.report.placeholders += 1
            return None
        if "virial" in key.lower() and "stress" not in key.lower():
            if tensor.min() <= _NO_VIRIAL:
                return None
            unit = StressUnit(-1 / volume, "eV; stress = -virial / volume")
        else:
            unit = self._stress_unit(key, tensor, _virial_stress(key, values, volume), labels)
        self.report.used["stress", key, unit.text] += 1
        return unit.factor * (tensor + tensor.T) / 2

    def _stress_unit(
        self, key: str, stress: np.ndarray, by_virial: np.ndarray | None, labels: Labels
    ) -> StressUnit:
        in_key = next((_UNIT_WORDS[word] for word in _words(key) if word in _UNIT_WORDS), None)
        stated = (in_key or "ase") if labels.has_own_units else self.stress_units or in_key
        unit = STRESS_UNITS[stated or "ase"]
        if by_virial is not None and stress.any():
            for factor, text in [unit] if stated else STRESS_UNITS.values():
                if (factor * stress * by_virial).sum() < 0:
                    factor = -factor
                    text = f"{text.partition(',')[0]}, sign turned to match the virial"
                gap = np.linalg.norm(factor * stress - by_virial)
                if gap <= _AGREEMENT * np.linalg.norm(by_virial):
                    return StressUnit(factor, text)
            if key not in labels.calculated:
                self._warn_once(
                    f"'{key}' and the virial beside it disagree; the virial is not used. To use it, "
                    "name it with --stress-key or stress_key"
                )
        could_be_fitsnap = (
            not labels.in_ase_units and key.lower() == "stress" and "stress" not in labels.units
        )
        if not stated and (could_be_fitsnap or np.abs(stress).max() > _IMPLAUSIBLE_STRESS):
            raise ValueError(
                "the stress may be FitSNAP's (bar, compression positive) rather than ASE's "
                "(eV/A^3, tension positive). Say which with stress_units or --stress-units: "
                f"{', '.join(STRESS_UNITS)}"
            )
        if np.abs(unit.factor * stress).max() > _IMPLAUSIBLE_STRESS:
            self._warn_once(f"'{key}' exceeds 8 TPa; is its unit {unit.text}?")
        return unit

    def _note_unused(
        self, of_structure: Mapping[str, Any], of_atoms: Mapping[str, Any], missing: list[str]
    ) -> None:
        """Counts what is left and looks like a label, and warns where that label was not found."""
        for key in (*of_structure, *of_atoms):
            if key not in self.extra and (match := _LOOKALIKE.search(key.lower())):
                self.report.unused[key] += 1
                initial = match[0][0]
                label = "energy" if initial in "ep" else "forces" if initial in "fg" else "stress"
                if label in missing:
                    self._warn_once(
                        f"'{key}' is not used, and its structure has no {label}. If that is what "
                        f"it is, name it with --{label}-key or {label}_key"
                    )


def _virial_stress(key: str, values: Mapping[str, Any], volume: float) -> np.ndarray | None:
    """The stress by the virial that belongs to the stress `key`, if there is one that says anything."""
    partner = _exactly(values, re.sub("(?i)stress", "virial", key))
    spellings = [name for name in values if _is_spelling(name, "virial")]
    if partner is None and len(spellings) != 1:
        return None
    virial = full_tensor("the virial", values[partner or spellings[0]])
    return -virial / volume if virial.any() and virial.min() > _NO_VIRIAL else None
