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
