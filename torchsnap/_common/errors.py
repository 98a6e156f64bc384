"""The error of a file that cannot be read, and how a refusal becomes one."""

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
def naming_file(path: object) -> Iterator[None]:
    """Gives an error of the system that has no file's name, as that of a full disk, this one."""
    try:
        yield
    except OSError as error:
        if error.errno is None or error.filename is not None:
            raise
        raise OSError(error.errno, error.strerror, str(path)) from error
