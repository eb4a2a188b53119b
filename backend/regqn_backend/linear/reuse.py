"""Keeps what depends on patterns alone from one solve of a model to the next."""

from collections.abc import Callable
from typing import Any, TypeVar

Item = TypeVar("Item")


class Reuse:
    """One solve's access to `Problem.analyses`. It has each item to itself until `close`.

    An item holds only for its `sources`, which are compared by identity, or by value if bytes.
    """

    def __init__(self, analyses: dict[Any, Any] | None) -> None:
        self._analyses = {} if analyses is None else analyses
        self._borrowed: dict[str, tuple[tuple[Any, ...], Any]] = {}

    def get(self, name: str, sources: tuple[Any, ...], build: Callable[[], Item]) -> Item:
        entry = self._borrowed.get(name) or self._analyses.pop(name, None)
        if entry is None or not all(map(_same, entry[0], sources)):
            entry = sources, build()
        self._borrowed[name] = entry
        return entry[1]

    def close(self) -> None:
        self._analyses.update(self._borrowed)
        self._borrowed = {}


def _same(first: object, second: object) -> bool:
    return first is second or (isinstance(first, bytes) and first == second)
