"""YAML as a tree of text with line numbers. Nothing is constructed, and aliases are bounded."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import yaml

from ..._common.errors import FormatError
from ..._common.paths import FilePath
from ..text import read_text, require_integer, require_real

_MAX_DEPTH = 32
_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
# Nearly all of a large file is in these lists. As one quoted scalar each, they parse many times faster.
_LONG_LIST = re.compile(r"(\b(?:mus|ns|ls|ms_combs|ctildes) *: +)\[([-+.,\deE\s]*)\]")
# This marks such a scalar. YAML turns it into a no-break space, which read_text never leaves.
_FLAT = "\\_"


class Node:
    """A string, a list of nodes, or a dict of them."""

    __slots__ = ("line", "size", "source", "value")

    def __init__(self, value: Any, source: str, line: int) -> None:
        self.value, self.source, self.line = value, source, line
        self.size = 1 + len(value)  # in characters, with every alias written out

    @property
    def place(self) -> str:
        return f"{self.source}, line {self.line}"

    def error(self, message: str) -> FormatError:
        return FormatError(f"{self.place}: {message}")

    def get(self, key: str | tuple[str, ...]) -> Node | None:
        if not isinstance(self.value, dict):
            raise self.error(f"expected a mapping with the key {key}")
        return self.value.get(key)

    def __getitem__(self, key: str | tuple[str, ...]) -> Node:
        child = self.get(key)
        if child is None:
            shown = key if isinstance(key, str) else f"[{', '.join(key)}]"
            raise self.error(f"the key {shown} is missing; is the file truncated?")
        return child

    def items(self, what: str, count: int | None = None) -> list[Node]:
        if not isinstance(self.value, list):
            raise self.error(f"{what} must be a list")
        if count is not None and len(self.value) < count:
            raise self.error(f"{what} needs {count} entries, got {len(self.value)}")
        return self.value[:count]

    def text(self, what: str) -> str:
        if not isinstance(self.value, str):
            raise self.error(f"{what} must be a single value")
        return self.value

    def real(self, what: str) -> float:
        return require_real(self.text(what), what, self.error)

    def integer(self, what: str, least: int, most: int) -> int:
        return require_integer(self.text(what), what, self.error, least, most)

    def array(self, what: str, count: int, kind: type = float) -> np.ndarray:
        """A flat list of exactly `count` numbers."""
        if isinstance(self.value, str) and self.value.startswith("\xa0"):
            words = (
                self.value[1:].strip().removesuffix(",").split(",") if self.value.strip() else []
            )
            try:
                values: np.ndarray = np.array([kind(word) for word in words], dtype=kind)
            except (ValueError, OverflowError) as error:
                raise self.error(f"{what} must be a list of {kind.__name__}s: {error}") from None
        elif kind is int:
            values = np.array(
                [n.integer(what, -(2**31), 2**31) for n in self.items(what)], dtype=int
            )
        else:
            values = np.array([node.real(what) for node in self.items(what)])
        if len(values) != count:
            raise self.error(f"{what} needs {count} entries, got {len(values)}")
        if not np.isfinite(values).all() or (
            kind is int and (np.abs(values.astype(float)) > 2**31).any()
        ):
            raise self.error(f"{what} has a number that is out of range or not finite")
        return values


class _Builder:
    def __init__(self, events: Iterator[yaml.Event], source: str, budget: int) -> None:
        self.events, self.source, self.budget = events, source, budget
        self.anchors: dict[str, Node] = {}

    def node(self, event: Any, depth: int) -> Node:
        kind, line = type(event), event.start_mark.line + 1
        if kind is yaml.AliasEvent:
            if event.anchor not in self.anchors:
                raise FormatError(f"{self.source}, line {line}: unknown alias *{event.anchor}")
            return self.anchors[event.anchor]
        if kind is yaml.ScalarEvent:
            node = Node(event.value, self.source, line)
        else:
            node = self.collection(
                Node([], self.source, line), kind is yaml.MappingStartEvent, depth
            )
        if event.anchor:
            self.anchors[event.anchor] = node
        return node

    def collection(self, node: Node, is_mapping: bool, depth: int) -> Node:
        if depth > _MAX_DEPTH:
            raise node.error(f"lists and mappings are nested deeper than the limit of {_MAX_DEPTH}")
        children = node.value
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            children.append(self.node(event, depth + 1))
            node.size += children[-1].size
            if node.size > self.budget:
                raise node.error("YAML aliases expand the file past the limit of 20 times its size")
        if is_mapping:
            node.value = {}
            for key, value in zip(children[::2], children[1::2], strict=True):
                is_list = isinstance(key.value, list)
                name = (
                    tuple(part.text("a key") for part in key.value)
                    if is_list
                    else key.text("a key")
                )
                if node.value.setdefault(name, value) is not value:
                    raise key.error(f"the key {name} is repeated")
        return node


def read_tree(path: FilePath) -> Node:
    """The first document of a file."""
    text = _LONG_LIST.sub(lambda match: f'{match[1]}"{_FLAT}{match[2]}"', read_text(path))
    try:
        events = yaml.parse(text.replace("\t", " "), Loader=_LOADER)
        for event in events:
            if isinstance(event, yaml.NodeEvent):
                return _Builder(events, str(path), 20 * len(text) + 100_000).node(event, 0)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        line = mark.line + 1 if mark else text.count("\n", 0, getattr(error, "position", 0)) + 1
        problem = getattr(error, "problem", None) or getattr(error, "reason", error)
        raise FormatError(f"{path}, line {line}: invalid or truncated YAML: {problem}") from None
    raise FormatError(f"{path}, line 1: the file holds no data")
