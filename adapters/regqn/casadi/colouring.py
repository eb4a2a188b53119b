"""Star colourings of a Hessian's pattern, at a cost that full rows do not blow up."""

import casadi
import numpy as np

from regqn_backend.problem import HessianPattern, Indices, Mask

_SHORT_ROW = 20  # entries; the work of CasADi's star colouring grows with their cube


def entries_of(sparsity: casadi.Sparsity) -> tuple[Indices, Indices]:
    """The rows and columns of the nonzeros, column by column."""
    counts = np.diff(np.array(sparsity.colind(), dtype=np.intp))
    return np.array(sparsity.row(), dtype=np.intp), np.arange(counts.size).repeat(counts)


def colours_of(colouring: casadi.Sparsity) -> Indices:
    """From CasADi's form, in which each column lists one colour's members."""
    members, groups = entries_of(colouring)
    colours = np.zeros(colouring.size1(), dtype=np.intp)
    colours[members] = groups
    return colours


def coloured_pattern(sparsity: casadi.Sparsity, most_colours: int) -> HessianPattern | None:
    """The pattern, made symmetric, or None if it needs more colours."""
    return colour_entries(*entries_of(sparsity), sparsity.size1(), most_colours)


def colour_entries(
    rows: Indices, columns: Indices, size: int, most_colours: int
) -> HessianPattern | None:
    """As `coloured_pattern`, for entries from either triangle, which may repeat."""
    keys = np.unique(np.minimum(rows, columns) * size + np.maximum(rows, columns))
    rows, columns = np.divmod(keys, max(size, 1))
    linked = rows != columns
    tails, heads = rows[linked], columns[linked]
    degrees = np.bincount(tails, minlength=size) + np.bincount(heads, minlength=size)
    # A variable with a colour of its own reveals its whole row, and leaves the graph.
    alone = _hubs(degrees)
    colours = np.zeros(size, dtype=np.intp)
    kept = ~(alone[tails] | alone[heads])
    own_colours = int(np.count_nonzero(alone))
    if own_colours > most_colours:
        return None
    if kept.any():
        shared = _shared_colours(tails[kept], heads[kept], size, most_colours - own_colours)
        if shared is None:
            return None
        colours = shared
    colours[alone] = colours[~alone].max(initial=-1) + 1 + np.arange(own_colours)
    return HessianPattern(rows, columns, colours) if colours.max(initial=0) < most_colours else None


def _hubs(degrees: Indices) -> Mask:
    """The k variables of highest degree, for the k that promises the fewest colours.

    The others are taken to need about as many as the highest degree among them.
    """
    order = np.argsort(-degrees, kind="stable")
    promised = np.arange(degrees.size + 1) + np.append(degrees[order], -1)
    count = int(promised.argmin())
    alone = np.zeros(degrees.size, bool)
    if degrees.max(initial=0) > _SHORT_ROW:
        alone[order[:count]] = degrees[order[:count]] > 0
    return alone


def _shared_colours(tails: Indices, heads: Indices, size: int, most: int) -> Indices | None:
    degrees = np.bincount(tails, minlength=size) + np.bincount(heads, minlength=size)
    # k colours can reveal at most k entries for each variable.
    if tails.size > most * np.count_nonzero(degrees):
        return None
    diagonal = np.arange(size)
    keys = np.concatenate([tails * size + heads, heads * size + tails, diagonal * (size + 1)])
    columns, rows = np.divmod(np.sort(keys), size)
    starts = columns.searchsorted(np.arange(size + 1))
    graph = casadi.Sparsity(size, size, starts.tolist(), rows.tolist())
    if degrees @ degrees > _SHORT_ROW**2 * size:
        colouring = graph.uni_coloring(graph, most)  # stricter than a star colouring, but quadratic
    else:
        colouring = graph.star_coloring(1, most)
    return None if colouring.is_null() else colours_of(colouring)
