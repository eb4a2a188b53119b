"""Star colourings of a Hessian's pattern, at a cost that full rows do not blow up."""

from collections.abc import Callable

import casadi
import numpy as np

from regqn_backend.problem import HessianPattern, Indices

_SHORT_ROW = 20  # entries; the work of CasADi's star colouring grows with their cube
_HUB_RANGE = 2  # rows within this factor of the longest are set apart together


def entries_of(sparsity: casadi.Sparsity) -> tuple[Indices, Indices]:
    """The rows and columns of the nonzeros, column by column."""
    starts = np.array(sparsity.colind(), dtype=np.intp)
    counts = starts[1:] - starts[:-1]
    return np.array(sparsity.row(), dtype=np.intp), np.arange(counts.size).repeat(counts)


def colours_of(colouring: casadi.Sparsity) -> Indices:
    """From CasADi's form, in which each column lists one colour's members."""
    members, groups = entries_of(colouring)
    colours = np.zeros(colouring.size1(), dtype=np.intp)
    colours[members] = groups
    return colours


class Colourings:
    """Keeps a pattern's colouring, or else the most colours that are known not to suffice."""

    def __init__(self, size: int) -> None:
        self._size, self._refused = size, 0
        self._coloured: HessianPattern | None = None

    def within(
        self, most_colours: int, find_entries: Callable[[int], tuple[Indices, Indices] | None]
    ) -> HessianPattern | None:
        """`find_entries` gets the limit too, and may return None for a pattern beyond it."""
        if self._coloured is None and most_colours > self._refused:
            if (entries := find_entries(most_colours)) is not None:
                self._coloured = colour_entries(*entries, self._size, most_colours)
            self._refused = most_colours if self._coloured is None else 0
        coloured = self._coloured
        return coloured if coloured and coloured.colours.max(initial=0) < most_colours else None


def coloured_pattern(sparsity: casadi.Sparsity, most_colours: int) -> HessianPattern | None:
    """The pattern, made symmetric, or None if it needs more colours."""
    return colour_entries(*entries_of(sparsity), sparsity.size1(), most_colours)


def colour_entries(
    rows: Indices, columns: Indices, size: int, most_colours: int
) -> HessianPattern | None:
    """As `coloured_pattern`, for entries from either triangle, which may repeat."""
    keys = np.sort(np.minimum(rows, columns) * size + np.maximum(rows, columns))
    keys = keys[np.diff(keys, prepend=-1) > 0]  # np.unique hashes them, which is far slower
    rows, columns = np.divmod(keys, max(size, 1))
    linked, diagonal = rows != columns, np.arange(size)
    keys = np.sort(
        np.concatenate([keys[linked], (columns * size + rows)[linked], diagonal * (size + 1)])
    )
    owners, neighbours = np.divmod(keys, max(size, 1))
    # The variables with the longest rows reveal them whole in their own gradients, and leave the
    # graph. So a free final time costs one colour, and does not link all the others.
    colours, used, remains = np.zeros(size, dtype=np.intp), 0, np.ones(size, bool)
    while _is_costly(degrees := np.bincount(owners, minlength=size)):
        is_hub = degrees > max(_SHORT_ROW, degrees.max() // _HUB_RANGE)
        of_hub = is_hub[owners]
        if used + np.bincount(neighbours[of_hub]).max() > most_colours:
            return None
        graph = _sparsity(owners[of_hub], neighbours[of_hub], size)
        if (colouring := graph.uni_coloring(graph.T, most_colours)).is_null():
            return None
        colours[is_hub] = used + colours_of(colouring)[is_hub]
        used, remains = int(colours.max()) + 1, remains & ~is_hub
        kept = ~(of_hub | is_hub[neighbours])
        owners, neighbours = owners[kept], neighbours[kept]
    if remains.any():
        colouring = _sparsity(owners, neighbours, size).star_coloring(1, most_colours)
        if colouring.is_null():
            return None
        colours[remains] = used + colours_of(colouring)[remains]
    return HessianPattern(rows, columns, colours) if colours.max(initial=0) < most_colours else None


def _is_costly(degrees: Indices) -> bool:
    """Whether a star colouring would take longer than with rows that are all short."""
    return bool((degrees.astype(float) ** 3).sum() > degrees.size * _SHORT_ROW**3)


def _sparsity(columns: Indices, rows: Indices, size: int) -> casadi.Sparsity:
    """From entries that are in CasADi's order."""
    starts = columns.searchsorted(np.arange(size + 1))
    return casadi.Sparsity(size, size, starts.tolist(), rows.tolist())
