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
        self._borrowed: dict[str, tuple[list[Any], Any, tuple[Any, ...]]] = {}

    def get(self, name: str, sources: tuple[Any, ...], build: Callable[[], Item]) -> Item:
        key = [each if type(each) is bytes else id(each) for each in sources]
        entry = self._borrowed[name] if name in self._borrowed else self._analyses.pop(name, None)
        if entry is None or entry[0] != key:
            entry = key, build(), sources  # they stay alive, so that no other object gets their id
        self._borrowed[name] = entry
        return entry[1]

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._analyses.update(self._borrowed)
        self._borrowed = {}
