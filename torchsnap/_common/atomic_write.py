"""Files appear whole or not at all, and files that belong together never mix old with new.

The latter are made in a staging folder, inside a hidden folder beside their place. When all are on
the disk, a plan is written there. Then the old files go, and only then the new ones move in. Whoever
next reads or writes that place finishes a plan that was left, and clears staging that has none.
"""

from __future__ import annotations

import contextlib
import fcntl
import json
import os
import secrets
import shutil
import socket
import tempfile
import time
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO

import filelock

from .errors import naming_file
from .paths import FilePath

_PLAN = ".plan"
_SINGLE = ".torchsnap-writing-"  # the start of the name of a single file's scratch folder
# Locks may not reach from one machine to another, so there only age shows that a writer is gone.
_ABANDONED_SECONDS = 24 * 3600


def _scratch_root(folder: Path) -> Path:
    return folder / f".torchsnap-{os.getuid()}"


def _host() -> str:
    return socket.gethostname().encode().hex()[:64]


def flush(paths: Iterable[Path]) -> None:
    """Data must be on the disk before anything says that it is."""
    for path in filter(Path.is_file, paths):
        with open(path, "rb") as file:
            os.fsync(file.fileno())


def _carry_out(staging: Path, folder: Path) -> None:
    """Follows the plan. It may be begun again after a stop at any point."""
    plan = json.loads((staging / _PLAN).read_text())
    new = [name for name in plan["new"] if (staging / Path(name).name).is_file()]
    for name in (*plan["obsolete"], *new):
        (folder / Path(name).name).unlink(missing_ok=True)
    for name in new:
        (staging / Path(name).name).replace(folder / Path(name).name)
    (staging / _PLAN).unlink()


def _try_lock(file: IO[bytes]) -> bool | None:
    """Whether the lock was free; None on a file system without locks."""
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return False if isinstance(error, BlockingIOError) else None
    return True


def recover(folder: Path) -> None:
    """Finishes or clears what stopped writers left in a folder, as far as it may be written."""
    root = _scratch_root(folder)
    with contextlib.suppress(OSError):
        for lock in list(root.glob("*.lock")):
            staging = lock.with_suffix("")
            with contextlib.suppress(FileNotFoundError, ValueError), open(lock, "rb+") as file:
                is_free = _try_lock(file)
                is_old = time.time() - lock.stat().st_mtime > _ABANDONED_SECONDS
                if is_free is not False and (staging / _PLAN).exists():
                    _carry_out(staging, folder)
                elif is_free is False or not (
                    is_old or (is_free and lock.name.startswith(_host()))
                ):
                    continue
                shutil.rmtree(staging, ignore_errors=True)
                lock.unlink()
        root.rmdir()


def _new_lock(root: Path) -> IO[bytes]:
    """A new file, whose lock this writer holds."""
    while True:
        root.mkdir(exist_ok=True)
        # Another process removes the root whenever it finds it empty. It also takes a file for
        # abandoned, and removes it, if it finds it in the moment before it is locked.
        with contextlib.suppress(FileNotFoundError), contextlib.ExitStack() as stack:
            path = root / f"{_host()}-{secrets.token_hex(6)}.lock"
            lock = stack.enter_context(open(path, "xb"))
            if _try_lock(lock) is not False and path.exists():
                stack.pop_all()
                return lock


@contextlib.contextmanager
def _staging(folder: Path, shown: Path) -> Iterator[Path]:
    """A folder of this writer's own. Errors of the system come out with the name `shown`."""
    _require_folder(folder, shown)
    recover(folder)
    root = _scratch_root(folder)
    try:
        with naming_file(shown, root.name), _new_lock(root) as lock:
            staging = Path(lock.name).with_suffix("")
            try:
                staging.mkdir(parents=True)
                yield staging
            finally:
                if not (staging / _PLAN).exists():
                    shutil.rmtree(staging, ignore_errors=True)
                    Path(lock.name).unlink(missing_ok=True)
    finally:
        with contextlib.suppress(OSError):
            root.rmdir()


def _require_folder(folder: Path, shown: Path) -> None:
    if not folder.is_dir():
        raise FileNotFoundError(f"{shown}: the folder {folder} does not exist")


def require_place_for(target: Path) -> None:
    """Raises if no file can have this path."""
    _require_folder(target.parent, target)
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder; choose another name")


@contextlib.contextmanager
def atomic_path(path: FilePath) -> Iterator[Path]:
    """A scratch path that becomes `path` on success, so no half-written file is ever seen."""
    target = Path(path)
    require_place_for(target)
    # Otherwise an unfinished plan would later put an older file in this one's place.
    recover(target.parent)
    with (
        naming_file(target, _SINGLE),
        tempfile.TemporaryDirectory(prefix=_SINGLE, dir=target.parent) as folder,
    ):
        scratch = Path(folder, target.name)
        yield scratch
        flush([scratch])
        scratch.replace(target)


@contextlib.contextmanager
def replacing_together(shown: Path, folder: Path, obsolete: Iterable[str] = ()) -> Iterator[Path]:
    """An empty folder, whose files on success take the place of their namesakes and of `obsolete`."""
    with _staging(folder, shown) as staging:
        yield staging
        new = sorted(path.name for path in staging.iterdir() if path.is_file())
        for name in new:
            require_place_for(folder / name)
        gone = [name for name in obsolete if name not in new and (folder / name).is_file()]
        draft = staging / f"{_PLAN}.draft"
        draft.write_text(json.dumps({"new": new, "obsolete": gone}))
        flush(staging.iterdir())
        draft.replace(staging / _PLAN)
        _carry_out(staging, folder)


def write_texts(texts: Mapping[Path, str]) -> list[Path]:
    """Writes files of one folder that belong together."""
    first = next(iter(texts))
    if len(texts) == 1:
        with atomic_path(first) as scratch:
            scratch.write_text(texts[first], encoding="utf-8")
    else:
        with replacing_together(first, first.parent) as staging:
            for path, text in texts.items():
                (staging / path.name).write_text(text, encoding="utf-8")
    return list(texts)


@contextlib.contextmanager
def sole_writer(output: Path, lock: Path) -> Iterator[None]:
    """Keeps a second run off an output."""
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(filelock.FileLock(lock, timeout=0))
        except filelock.Timeout:
            raise FileExistsError(f"another run is writing {output}") from None
        except NotImplementedError:
            warnings.warn(
                f"this file system has no locks; keep other runs off {output}", stacklevel=2
            )
        stack.callback(lock.unlink, missing_ok=True)
        yield
