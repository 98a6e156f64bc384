"""YAML as a tree of text with line numbers. Nothing is constructed, and aliases are bounded."""

from __future__ import annotations

import functools
import gc

import numpy as np
import yaml

from ..._common.errors import FormatError
from ..._common.paths import FilePath
from ..text import read_text, require_integer, require_real

_MAX_DEPTH = 32  # far more than a .yace has; libyaml recurses, and would overflow the stack
_MAX_EXPANSION = 20  # times the file's size, with every alias written out
_SMALL_FILE = 100_000  # characters, up to which aliases may expand any file

Key = str | tuple[str, ...]


class Node:
    """A string, a list or a mapping, which knows its place for messages."""

    def __init__(self, node: yaml.Node, source: str) -> None:
        self._node, self.source, self.line = node, source, node.start_mark.line + 1

    @property
    def is_empty(self) -> bool:
        return not self._node.value

    @property
    def place(self) -> str:
        return f"{self.source}, line {self.line}"

    def error(self, message: str) -> FormatError:
        return FormatError(f"{self.place}: {message}")

    @functools.cached_property
    def _entries(self) -> dict[Key, Node]:
        entries: dict[Key, Node] = {}
        for of_key, value in self._node.value:
            key = Node(of_key, self.source)
            is_list = isinstance(of_key, yaml.SequenceNode)
            name = (
                tuple(x.text("a key") for x in key.items("a key")) if is_list else key.text("a key")
            )
            if name in entries:
                raise key.error(f"the key {name} is repeated")
            entries[name] = Node(value, self.source)
        return entries

    def get(self, key: Key) -> Node | None:
        if not isinstance(self._node, yaml.MappingNode):
            raise self.error(f"expected a mapping with the key {key}")
        return self._entries.get(key)

    def __getitem__(self, key: Key) -> Node:
        child = self.get(key)
        if child is None:
            shown = key if isinstance(key, str) else f"[{', '.join(key)}]"
            raise self.error(f"the key {shown} is missing; is the file truncated?")
        return child

    def items(self, what: str, count: int | None = None) -> list[Node]:
        if not isinstance(self._node, yaml.SequenceNode):
            raise self.error(f"{what} must be a list")
        if count is not None and len(self._node.value) < count:
            raise self.error(f"{what} needs {count} entries, got {len(self._node.value)}")
        return [Node(item, self.source) for item in self._node.value[:count]]

    def text(self, what: str) -> str:
        if not isinstance(self._node, yaml.ScalarNode):
            raise self.error(f"{what} must be a single value")
        return str(self._node.value)

    def real(self, what: str) -> float:
        return require_real(self.text(what), what, self.error)

    def integer(self, what: str, least: int, most: int) -> int:
        return require_integer(self.text(what), what, self.error, least, most)

    def array(self, what: str, count: int, kind: type = float) -> np.ndarray:
        """A flat list of exactly `count` numbers."""
        if not isinstance(self._node, yaml.SequenceNode):
            raise self.error(f"{what} must be a list")
        try:
            values: np.ndarray = np.array([kind(item.value) for item in self._node.value], kind)
        except (ValueError, TypeError, OverflowError):
            # Slower, but it reads Fortran's exponents, and names the entry that is wrong.
            items = self.items(what)
            values = np.array(
                [x.integer(what, -(2**31), 2**31) if kind is int else x.real(what) for x in items]
            )
        if len(values) != count:
            raise self.error(f"{what} needs {count} entries, got {len(values)}")
        if not np.isfinite(values).all() or (
            kind is int and (np.abs(values.astype(float)) > 2**31).any()
        ):
            raise self.error(f"{what} has a number that is out of range or not finite")
        return values


def _require_within_limits(text: str, source: str) -> None:
    """Looks at the parser's events, which takes no memory and no recursion."""
    size, budget = 0, _MAX_EXPANSION * len(text) + _SMALL_FILE
    sizes: dict[str | None, int] = {}  # of what each anchor names
    opened: list[tuple[str | None, int]] = []  # each collection's anchor, and the size before it
    for event in yaml.parse(text, yaml.CBaseLoader):
        if isinstance(event, yaml.ScalarEvent):
            sizes[event.anchor] = 1 + len(event.value)
            size += sizes[event.anchor]
        elif isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, size))
            sizes[event.anchor] = budget  # an alias inside it would never end
            size += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = size - before
        elif isinstance(event, yaml.AliasEvent):
            size += sizes.get(event.anchor, 0)
        if size > budget or len(opened) > _MAX_DEPTH:
            problem = (
                f"YAML aliases expand the file past the limit of {_MAX_EXPANSION} times its size"
                if size > budget
                else f"lists and mappings are nested deeper than the limit of {_MAX_DEPTH}"
            )
            assert event.start_mark is not None
            raise FormatError(f"{source}, line {event.start_mark.line + 1}: {problem}")


def read_tree(path: FilePath) -> Node:
    """The first document of a file."""
    text, collects = read_text(path).replace("\t", " "), gc.isenabled()
    gc.disable()  # its passes over the new nodes would take five times as long as making them
    try:
        _require_within_limits(text, str(path))
        root = next(yaml.compose_all(text, yaml.CBaseLoader), None)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        line = mark.line + 1 if mark else text.count("\n", 0, getattr(error, "position", 0)) + 1
        problem = getattr(error, "problem", None) or getattr(error, "reason", error)
        raise FormatError(f"{path}, line {line}: invalid or truncated YAML: {problem}") from None
    finally:
        if collects:
            gc.enable()
    if root is None:
        raise FormatError(f"{path}, line 1: the file holds no data")
    return Node(root, str(path))
