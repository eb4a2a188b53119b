"""Star colourings of a Hessian's pattern, at a cost that full rows do not blow up."""

import casadi
import numpy as np

from regqn_backend.problem import HessianPattern, Indices

_SHORT_ROW = 20  # entries; the work of CasADi's star colouring grows with their cube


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
    # A variable with a long row reveals all of it in its own sweep, and leaves the graph.
    is_hub = np.bincount(owners, minlength=size) > _SHORT_ROW
    colours, used = np.zeros(size, dtype=np.intp), 0
    if is_hub.any():
        of_hub = is_hub[owners]
        if np.bincount(neighbours[of_hub]).max() > most_colours:
            return None
        graph = _sparsity(owners[of_hub], neighbours[of_hub], size)
        if (colouring := graph.uni_coloring(graph.T, most_colours)).is_null():
            return None
        colours[is_hub] = colours_of(colouring)[is_hub]
        used = int(colours.max()) + 1
    if not is_hub.all():
        kept = ~(is_hub[owners] | is_hub[neighbours])
        colouring = _sparsity(owners[kept], neighbours[kept], size).star_coloring(1, most_colours)
        if colouring.is_null():
            return None
        colours[~is_hub] = used + colours_of(colouring)[~is_hub]
    return HessianPattern(rows, columns, colours) if colours.max(initial=0) < most_colours else None


def _sparsity(columns: Indices, rows: Indices, size: int) -> casadi.Sparsity:
    """From entries that are in CasADi's order."""
    starts = columns.searchsorted(np.arange(size + 1))
    return casadi.Sparsity(size, size, starts.tolist(), rows.tolist())
