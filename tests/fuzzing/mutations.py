"""Changing bytes seldom gets past the syntax, so these swap a whole value for an awkward one."""

import re
import struct

WORDS = b'0 -1 1 2 3 0.0 -0.5 1.5 13 99 1e-9 1e9 4294967296 nan X W Og [] {} null true "" '.split(
    b" "
)
# A result may overflow with these, but reading them must still work or be refused.
EXTREMES = [b"1e-320", b"1e308", b"-1e308", b"9" * 18, b"9" * 400]
BINARY_WORDS = [
    *(struct.pack("q", value) for value in (*range(-2, 5), 12, 24, 128, 2**31 - 1)),
    *(struct.pack("d", value) for value in (0.5, -1, 1e-300, 1e300)),
]


def swaps(name, data):
    """The (start, end) of each value in a file, and the words to put there."""
    if name.endswith(".definition"):
        return [(at, at + 8) for at in range(0, len(data) - 7, 8)], BINARY_WORDS
    if name.endswith(".bin"):  # its integers are not aligned
        return [(at, at + 8) for at in range(len(data) // 2)], BINARY_WORDS
    patterns = rb'"[\w -]*"|[\w.+-]+', rb"\[[^\[\]]*\]"
    places = [match.span() for pattern in patterns for match in re.finditer(pattern, data)]
    return places, WORDS + EXTREMES


def swapped(data, place, word):
    return data[: place[0]] + word + data[place[1] :]
