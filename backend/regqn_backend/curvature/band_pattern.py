"""A guess at the Hessian's pattern of nonzeros, from a few of its columns."""

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from regqn_backend.problem import HessianPattern

STORAGE = 2**21  # the most numbers in a band, unless it is tridiagonal: 16 MB, cheap to stream
FACTOR_SPEED = 2000  # a factorization of this width² costs about as much as an iteration

WIDEST = 4  # a band over 1/WIDEST of the size needs half the probes of a full matrix anyway


@dataclass(frozen=True)
class BandPattern:
    """The nonzeros lie on a few diagonals, and in a few full rows and columns."""

    size: int
    offsets: Sequence[int]  # of the diagonals below the main one, ascending
    hubs: Sequence[int]  # the full rows; only their diagonal entry is kept
    period: int  # columns this far apart share no row, so one probe measures them all

    @property
    def is_full(self) -> bool:
        return self.period >= self.size

    @property
    def width(self) -> int:
        return self.offsets[-1] if self.offsets else 0

    @property
    def probes(self) -> int:
        return self.period + len(self.hubs)

    @property
    def factor_cost(self) -> float:
        """In iterations."""
        return self.width * self.width / FACTOR_SPEED

    @property
    def fits(self) -> bool:
        return max(self.width + 1, self.probes) * self.size <= max(STORAGE, 3 * self.size)

    def coloured(self) -> HessianPattern:
        """With the whole rows of its hubs, each of which takes a colour of its own."""
        size, indices = self.size, np.arange(self.size)
        keys = [indices[: size - offset] * (size + 1) + offset for offset in (0, *self.offsets)]
        keys += [np.minimum(indices, hub) * size + np.maximum(indices, hub) for hub in self.hubs]
        colours = indices % self.period
        colours[list(self.hubs)] = self.period + np.arange(len(self.hubs))
        return HessianPattern(*np.divmod(np.unique(np.concatenate(keys)), size), colours)


def full_pattern(size: int) -> BandPattern:
    return BandPattern(size, range(1, size), (), size)


def infer_pattern(size: int, columns: Mapping[int, Sequence[int]]) -> BandPattern:
    """The pattern that repeats the sampled columns' nonzero rows along the diagonal."""
    if any(len(rows) > min(size // WIDEST, STORAGE // size + 3) for rows in columns.values()):
        return full_pattern(size)
    appearances = Counter(itertools.chain(*columns.values()))
    hubs = {row for row, count in appearances.items() if count == len(columns)}
    distances = {abs(row - column) for column in columns for row in set(columns[column]) - hubs}
    offsets = sorted(distances - {0})
    width = max(offsets, default=0)
    if width > size // WIDEST:
        return full_pattern(size)
    if width <= 2 * len(offsets):
        offsets = list(range(1, width + 1))  # the gaps would save few probes
    both = [0, *offsets, *(-offset for offset in offsets)]
    period = len(both)
    while len({offset % period for offset in both}) < len(both):
        period += 1
    return BandPattern(size, offsets, sorted(hubs), period)
