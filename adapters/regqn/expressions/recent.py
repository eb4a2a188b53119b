"""Lets models with the same expressions share their compiled functions.

A flowsheet initializes hundreds of small blocks, and many differ only in their variables' values.
"""

import threading
from array import array
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from itertools import chain
from typing import Any, TypeVar

from regqn.expressions.graph import Graph, Node

# These bound the memory that outlives the user's models.
MAX_MODELS, MAX_NODES = 64, 100_000

Compiled = TypeVar("Compiled")


class RecentModels(threading.local):
    """The models that this thread has compiled last. Threads share none, as they compile lazily."""

    def __init__(self) -> None:
        self._entries: OrderedDict[Hashable, tuple[int, Any]] = OrderedDict()
        self._nodes = 0

    def get(self, graph: Graph, roots: Sequence[Node], build: Callable[[], Compiled]) -> Compiled:
        size, entries = len(graph), self._entries
        if graph.externals or size > MAX_NODES / 2:  # an external call belongs to its own model
            return build()
        key = _content(graph, roots)
        if key in entries:
            entries.move_to_end(key)
            return entries[key][1]
        compiled = build()
        entries[key] = size, compiled
        self._nodes += size
        while len(entries) > MAX_MODELS or self._nodes > MAX_NODES:
            self._nodes -= entries.popitem(last=False)[1][0]
        return compiled


def _content(graph: Graph, roots: Sequence[Node]) -> tuple[bytes, ...]:
    """All that compilation reads. As bytes, 0 and -0 differ and a NaN equals itself."""
    integers = roots, graph.operations, graph.starts, graph.operands, list(graph.weights)
    reals = list(graph.numbers.values()), list(chain.from_iterable(graph.weights.values()))
    return (
        *(array("i", each).tobytes() for each in integers),
        *(array("d", each).tobytes() for each in reals),
    )
