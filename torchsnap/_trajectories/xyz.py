"""Plain and extended xyz."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator

import numpy as np
from ase import Atoms

from .._arguments import check_numbers
from .._formats.text import FormatError, parse_real
from .base import Frame
from .text import Lines, TextTrajectory, read_columns, with_c_exponents

_TRUTH = {"t": True, "true": True, "1": True, "f": False, "false": False, "0": False}
_PLAIN = "species:S:1:pos:R:3"
_PAIR = re.compile(
    r"""(?<![^\s"])([\w.-]+)\s*=\s*("[^"]*"|'[^']*'|\{[^}]*\}|\[(?:[^\[\]]|\[[^\[\]]*\])*\]|\S+)"""
)
_SPELLINGS = {"lattice": "Lattice", "properties": "Properties", "pbc": "pbc"}


def _fields(comment: str) -> dict[str, list[str]]:
    """The words of the keys that describe the structure."""
    pairs = ((key.lower(), value) for key, value in _PAIR.findall(comment))
    return {
        key: re.findall(r"[^\s,\"'{}\[\]]+", value) for key, value in pairs if key in _SPELLINGS
    }


def _column_starts(properties: str) -> dict[str, int]:
    words = properties.lower().split(":")
    if len(words) % 3 or not all(re.fullmatch(r"[0-9]{1,4}", width) for width in words[2::3]):
        raise ValueError(f"Properties must be like {_PLAIN}, got '{properties[:60]}'")
    return dict(zip(words[::3], np.cumsum([0, *map(int, words[2::3])]).tolist(), strict=False))


class XyzTrajectory(TextTrajectory):
    def _read_header(self, lines: Lines) -> tuple[int, str]:
        return lines.count("the number of atoms"), lines.text(skip_blank=False)

    def _read_atoms(self, header: str, body: bytes, count: int) -> Frame:
        fields = _fields(header)
        lattice = [parse_real(word) for word in fields.get("lattice", ["0"] * 9)]
        if len(lattice) != 9 or None in lattice:
            raise ValueError("Lattice needs nine finite numbers")
        periodic = [
            _TRUTH.get(word.lower()) for word in fields.get("pbc", [str("lattice" in fields)])
        ]
        if len(periodic) not in (1, 3) or None in periodic:
            raise ValueError('pbc must be like "T T F"')
        starts = _column_starts("".join(fields.get("properties", [_PLAIN])))
        position = starts.get("pos", starts.get("positions"))
        if position is None or not {"species", "z"} & set(starts):
            raise ValueError("Properties needs pos, and species or Z")
        kind = (starts["species"], "S8") if "species" in starts else (starts["z"], "i8")
        table = read_columns(
            body, count, {"kind": kind, **{a: (position + i, "f8") for i, a in enumerate("xyz")}}
        )
        numbers = (
            self.numbers_of_names(table["kind"]) if "species" in starts else table["kind"].copy()
        )
        check_numbers(numbers)
        positions = np.column_stack([table[axis] for axis in "xyz"])
        return Frame(
            positions, numbers, np.array(lattice).reshape(3, 3), np.array(periodic * 3)[:3]
        )

    def labelled(self) -> Iterator[tuple[str, Atoms, bool]]:
        from ase.io.extxyz import read_xyz

        def respell(match: re.Match[str]) -> str:
            return f"{_SPELLINGS.get(match[1].lower(), match[1])}={match[2]}"

        for index in range(len(self.counts)):
            frame = self.frame(index)
            stream = io.BytesIO(with_c_exponents(self.raw_frame(index)))
            count, comment = self._read_header(Lines(stream))
            text = (
                f"{count}\n{_PAIR.sub(respell, comment)}\n{stream.read().decode(errors='replace')}"
            )
            try:
                atoms = next(read_xyz(io.StringIO(text), 0))
            except Exception as error:  # ASE's reader raises many kinds
                raise FormatError(
                    f"{self.place(index)}: {type(error).__name__}: {error}"
                ) from error
            atoms.numbers = frame.numbers
            # ASE always writes pbc, and FitSNAP's files lack it.
            yield self.place(index), atoms, "pbc" in _fields(comment)
