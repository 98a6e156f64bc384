"""The folder of a fit: it takes one writer, and is replaced as a whole."""

from __future__ import annotations

import contextlib
import os
import re
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

from .._common import distributed
from .._common.atomic_write import recover, replacing_together, sole_writer, write_texts
from .._formats.endings import FILE_TYPES
from .._storage.load_save import FIT_CHECKPOINT
from ..fitting._training.state import OtherRunError

REPORT = "errors.md"
_STATE = "training.npz"
_NEXT_STATE = "training.next.npz"  # of a fit that will replace the one in the folder
_UNFINISHED = ".unfinished"  # holds the command that has begun to write its results
_LIST_OF_FILES = "Files of this fit: "

Result = TypeVar("Result")


class FitFolder:
    """`command` identifies the run, so that the same one may finish what it began."""

    def __init__(self, path: Path, overwrite: bool, command: str) -> None:
        self.path, self._overwrite, self._command = path, overwrite, command
        self._state: Path | None = None

    def claim(self, cleanup: contextlib.ExitStack) -> None:
        """Makes the folder, keeps other runs out of it, and protects a finished fit."""
        if self.path.exists() and not self.path.is_dir():
            raise FileExistsError(f"{self.path} exists and is not a folder")
        for made in reversed([p for p in (self.path, *self.path.parents) if not p.exists()]):
            made.mkdir(exist_ok=True)
            cleanup.callback(_remove_if_empty, made)
        cleanup.enter_context(sole_writer(self.path, self.path / ".lock"))
        recover(self.path)
        mark = self.path / _UNFINISHED
        is_unfinished = mark.is_file() and mark.read_bytes() == self._command.encode()
        # The first release wrote its files one by one, and the plot last.
        is_whole = (self.path / "parity.png").exists() or not (self.path / _STATE).exists()
        is_whole = is_whole or bool(self._listed_files())
        if (
            (self.path / FIT_CHECKPOINT).exists()
            and is_whole
            and not (self._overwrite or is_unfinished)
        ):
            raise FileExistsError(
                f"{self.path} already holds a fit; choose another folder, or pass --overwrite to replace it"
            )

    def train(self, run: Callable[[Path], Result]) -> Result:
        """Calls `run` with the file of its training state. Another run's state stays until the end."""
        self._state = self.path / _STATE
        try:
            return run(self._state)
        except OtherRunError:
            if not self._overwrite:
                raise
        state = self._state = self.path / _NEXT_STATE
        try:
            return run(state)
        except OtherRunError:
            distributed.on_first(state.unlink)
        return run(state)

    def _listed_files(self) -> list[str]:
        """Those that the report in the folder names as its fit's."""
        with contextlib.suppress(OSError):
            report = (self.path / REPORT).read_text("utf-8", "replace")
            _, heading, names = report.rpartition(f"\n{_LIST_OF_FILES}")
            return re.findall(r"`([\w.+-]+)`", names) if heading else []
        return []

    def _old_files(self) -> list[str]:
        names = [Path(FIT_CHECKPOINT).stem + kind.ending for kind in FILE_TYPES if kind.is_written]
        names += self._listed_files()
        is_ours = self._overwrite or (self.path / FIT_CHECKPOINT).exists()
        return [*names, _STATE, _NEXT_STATE] if is_ours else []

    @contextlib.contextmanager
    def replacing(self) -> Iterator[Path]:
        """An empty folder for the results, a `REPORT` among them. They replace the old fit together."""
        mark = self.path / _UNFINISHED
        with replacing_together(self.path, self.path, self._old_files()) as staging:
            yield staging
            if self._state is not None and self._state.exists():
                shutil.copyfile(self._state, staging / _STATE)
            names = ", ".join(f"`{name}`" for name in sorted(os.listdir(staging)))
            with open(staging / REPORT, "a", encoding="utf-8") as report:
                report.write(f"\n{_LIST_OF_FILES}{names}\n")
            write_texts({mark: self._command})
        mark.unlink()


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()
