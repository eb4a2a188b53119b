"""Seeded arguments for each kernel that works on arrays."""

import numpy as np


class Draw:
    """Vectors of about this size. With `odd`, one in three has an entry of that value."""

    def __init__(self, seed, size, odd=None):
        self.random, self.size, self._odd = np.random.default_rng(seed), size, odd

    def _spoiled(self, values):
        if self._odd is not None and values.size and self.random.random() < 1 / 3:
            values[self.random.integers(values.size)] = self._odd
        return values

    def vector(self, size=None):
        return self._spoiled(self.random.normal(size=self.size if size is None else size))

    def positive(self, size=None):
        return self._spoiled(self.random.lognormal(size=self.size if size is None else size))

    def indices(self, count, end):
        return self.random.integers(max(end, 1), size=count).astype(np.intp)

    def entries(self, height):
        count = 2 * self.size
        return self.indices(count, height), self.indices(count, self.size), self.vector(count)


def _matrix_and_vector(draw):
    return *draw.entries(draw.size + 2), draw.vector(), draw.size + 2


ARGUMENTS = {
    **dict.fromkeys(["largest", "absolute_sum", "all_finite"], lambda draw: (draw.vector(),)),
    **dict.fromkeys(["product", "term_sums", "term_maxima"], _matrix_and_vector),
    "sum_by": lambda draw: (draw.indices(draw.size, 4), draw.vector(), 4),
    "symmetric_product": lambda draw: (*draw.entries(draw.size), draw.vector()),
}
