"""Redirects a solver's class, which its users may have imported or derived from already."""

from collections.abc import Iterator, MutableMapping
from functools import cache
from typing import Any


def replacement(original: type, stand_in: type) -> tuple[MutableMapping[str, Any], str, Any]:
    """Each new instance of `original` becomes one of `stand_in`, which derives from it.

    `__new__` would be the plain place for that, but CPython cannot restore it afterwards.
    """
    initialize = vars(original)["__init__"]

    def redirected(self: Any, *arguments: Any, **keywords: Any) -> None:
        if isinstance(self, stand_in):
            initialize(self, *arguments, **keywords)
            return
        own = self.__class__
        self.__class__ = stand_in if own is original else _joined(own, stand_in)
        stand_in.__init__(self, *arguments, **keywords)  # type: ignore[misc]

    return _Attributes(original), "__init__", redirected


@cache
def _joined(derived: type, stand_in: type) -> type:
    """The stand-in comes between the derived class and the original."""
    return type(derived.__name__, (derived, stand_in), {})


class _Attributes(MutableMapping[str, Any]):
    """A class's own attributes, as `vars` gives them read-only."""

    def __init__(self, owner: type) -> None:
        self._owner = owner

    def __getitem__(self, name: str) -> Any:
        return vars(self._owner)[name]

    def __setitem__(self, name: str, value: Any) -> None:
        setattr(self._owner, name, value)

    def __delitem__(self, name: str) -> None:
        delattr(self._owner, name)

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self._owner))

    def __len__(self) -> int:
        return len(vars(self._owner))
