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


@np.errstate(invalid="ignore")
def _ranges(draw, size=None):
    """Of every kind: free, one-sided, two-sided and fixed."""
    lower = np.round(draw.vector(size), 1)
    upper = lower + draw.random.choice([0, 1, 2, np.inf], lower.size)
    return np.where((draw.random.random(lower.size) < 0.3) & (lower < upper), -np.inf, lower), upper


def _signs(draw, size):
    return draw.random.choice([-1.0, 1.0], size)


def _simple_constraints(draw):
    """Whole numbers make ties. The caller has dropped coefficients that are not finite."""
    size, plain = draw.size, Draw(draw.random.integers(99), draw.size)
    lower, upper = (np.round(each) for each in _ranges(plain, 2 * size))
    slopes, offsets = plain.random.integers(-1, 2, (2, 2 * size)) * 1.0
    own, rows = np.round(plain.vector()), (np.arange(2 * size), plain.indices(2 * size, size))
    return own, float(_signs(draw, 1)[0]), *rows, slopes, offsets, lower, upper, 1e-8


class _Barrier:
    """The parts of an interior-point iterate with 4 constraints."""

    def __init__(self, draw):
        self.size, slacks, self.count = draw.size, draw.size // 2, draw.size + draw.size // 3
        self.total = self.size + slacks
        self.owners, self.signs = draw.indices(self.count, self.total), _signs(draw, self.count)
        self.gaps, self.duals, self.damping, self.corrections = (
            draw.positive(self.count) for _ in range(4)
        )
        self.slacks = draw.indices(slacks, 4), _signs(draw, slacks)
        self.inverses = draw.positive(slacks)
        self.targets = 0.1, self.corrections, self.owners, self.signs, self.gaps
        self.z, self.gradient, self.step = (draw.vector(self.total) for _ in range(3))
        self.rows = draw.vector(4), draw.vector(4), draw.positive(4)
        self.free = draw.random.permutation(self.size + 2)[: self.size].astype(np.intp)


def _barrier(build):
    return lambda draw: build(draw, _Barrier(draw))


def _guess(draw):
    sides = draw.random.integers(-1, 2, draw.size) * 1.0
    return sides, draw.vector(), *_ranges(draw), draw.size // 2


def _pairs_and_gradient(draw):
    count, size = int(draw.random.integers(4)) if draw.size else 0, draw.size
    steps = draw.vector(count * size)
    changes = steps * draw.random.uniform(1, 2, steps.size)
    changes[:size] *= draw.random.choice([1, 1, -1])  # then that pair is left out
    oldest, mu = int(draw.random.integers(max(count, 1))), float(draw.random.choice([0, 0.7]))
    diagonal = draw.positive(size * int(draw.random.integers(2)))
    return steps, changes, oldest, draw.vector(), diagonal, 1.3, mu, 0.01


def _whole_bounds(draw):
    """None is NaN. Whole numbers make ties."""
    return map(np.round, _ranges(Draw(draw.random.integers(99), draw.size)))


ARGUMENTS = {
    **dict.fromkeys(
        ["free_variables", "step_limits", "end_of_step"],
        lambda draw: (np.round(draw.vector()), np.round(draw.vector(), 1), *_whole_bounds(draw)),
    ),
    **dict.fromkeys(
        ["clipped", "direction_limits"],
        lambda draw: (np.round(draw.vector(), 1), *_whole_bounds(draw)),
    ),
    "clipped_change": lambda draw: (
        draw.vector(),
        draw.vector(),
        0.7,
        *_whole_bounds(draw),
        draw.vector(),
    ),
    "two_loop_step": _pairs_and_gradient,
    "fitted_diagonal": lambda draw: (
        draw.positive(2 * draw.size),
        draw.vector(),
        draw.vector(),
        0.7,
        0.1,
        2.0,
        3.0,
    ),
    "diagonal_norms": lambda draw: (draw.positive(), draw.vector(), draw.vector()),
    **dict.fromkeys(
        ["largest", "absolute_sum", "all_finite", "finite_entries"], lambda draw: (draw.vector(),)
    ),
    **dict.fromkeys(
        ["at_least", "negative_eigenvalues"], lambda draw: (draw.vector(), draw.vector())
    ),
    "weighted_norms": lambda draw: tuple(draw.vector() for _ in range(4)),
    "all_within": lambda draw: (draw.vector(), draw.vector() + 3),
    "matching_sizes": lambda draw: (
        *draw.entries(4),
        *(draw.positive(4), draw.vector(), 1.5, 0.2),
    ),
    "moves_within": lambda draw: (
        *(np.round(draw.vector(), 1), draw.positive(), *_whole_bounds(draw)),
        *(2.0**-6, 0.01),
    ),
    **dict.fromkeys(["product", "term_sums", "term_maxima"], _matrix_and_vector),
    "sum_by": lambda draw: (draw.indices(draw.size, 4), draw.vector(), 4),
    "symmetric_product": lambda draw: (*draw.entries(draw.size), draw.vector()),
    "range_kinds": _ranges,
    "are_ordinary_ranges": lambda draw: (*_ranges(draw), -2.0, 3.0),
    "range_violations": lambda draw: (draw.vector(), *_ranges(draw)),
    "tightest_bounds": _simple_constraints,
    "unscaled_point": _barrier(
        lambda draw, at: (at.z, at.free, draw.positive(), *_ranges(draw, at.size + 2))
    ),
    "projected_gradient": lambda draw: (draw.vector(), draw.vector(), *_ranges(draw)),
    "active_multipliers": lambda draw: (
        draw.vector(),
        draw.vector(),
        *_ranges(draw),
        draw.positive(),
    ),
    "guess_system": lambda draw: (*_guess(draw), 1e-10, 1e40),
    "guess_changes": lambda draw: (*_guess(draw), draw.vector(), draw.vector(), 0.1, 0.1, 1e40),
    "pushed_inside": lambda draw: (draw.vector(), *_ranges(draw), 0.1, 0.2),
    "primal_step": _barrier(lambda _, at: (at.z, at.step, 0.5, at.owners, at.signs, at.gaps)),
    "barrier_sum": lambda draw: (draw.positive(), draw.positive()),
    "constraint_residuals": _barrier(lambda _, at: (*at.rows, at.z, *at.slacks)),
    "scaled_entries": _barrier(
        lambda draw, at: (draw.vector(at.size + 2), at.free, draw.positive(), at.total)
    ),
    "lagrangian_gradient": _barrier(
        lambda draw, at: (
            *(at.gradient, draw.vector(at.size + 2), at.free, draw.positive()),
            *(at.rows[0], *at.slacks),
        )
    ),
    "optimality_norms": _barrier(
        lambda _, at: (at.gradient, at.owners, at.signs, at.gaps, at.duals)
    ),
    "condensed_diagonal": _barrier(
        lambda _, at: (np.abs(at.z), 0.1, at.owners, at.gaps, at.duals, at.slacks[0], 4)
    ),
    "newton_right_side": _barrier(
        lambda _, at: (at.gradient, at.rows[0], *at.targets, at.damping, *at.slacks, at.inverses)
    ),
    "newton_direction": _barrier(
        lambda draw, at: (
            *(draw.vector(at.size + 4), at.size, draw.vector(at.inverses.size)),
            *(*at.targets, at.duals, *at.slacks, at.inverses),
        )
    ),
    "complementarity_after": lambda draw: (
        *(draw.positive(), draw.positive()),
        *(draw.vector() for _ in range(4)),
        *(0.3, 0.99),
    ),
    "slopes_along": _barrier(
        lambda draw, at: (
            *(at.gradient, at.z, at.step, 1e-8),
            *(at.gaps, draw.vector(at.count), at.damping),
        )
    ),
    "dual_step": lambda draw: (draw.positive(), draw.vector(), 0.5, draw.positive(), 0.1, 3.0),
}
