"""The error of a file that cannot be read, how a refusal becomes one, and its cause in a line."""

import contextlib
from collections.abc import Callable, Iterator


class FormatError(ValueError):
    """A file cannot be read; the message names the file and, where there is one, the line."""


@contextlib.contextmanager
def blamed_on(place: str | Callable[[Exception], str]) -> Iterator[None]:
    """Turns a refusal of values that were read into an error that names their place."""
    try:
        yield
    except FormatError:
        raise
    except (ValueError, TypeError, ArithmeticError) as error:
        raise FormatError(
            f"{place if isinstance(place, str) else place(error)}: {error}"
        ) from error


@contextlib.contextmanager
def naming_file(path: object, scratch: str | None = None) -> Iterator[None]:
    """Gives an error of the system this file's name.

    That is for errors without a name, as of a full disk, and those of a path with `scratch` in it.
    """
    try:
        yield
    except OSError as error:
        is_ours = error.filename is None or (scratch is not None and scratch in str(error.filename))
        if error.errno is None or not is_ours:
            raise
        raise OSError(error.errno, error.strerror, str(path)) from error


def one_line(error: BaseException) -> str:
    """The cause of an error. TorchScript's interpreter names it last, after its tracebacks."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    if not lines:
        return type(error).__name__
    return lines[-1 if any(line.startswith("Traceback") for line in lines) else 0].rstrip(".:")
