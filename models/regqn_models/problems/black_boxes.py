"""Large objectives in NumPy, with bounds and at most a few linear constraints."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint

from regqn_backend.problem import Vector
from regqn_models.examples import deblur, topology


class BlackBox(NamedTuple):
    value_and_gradient: Callable[[Vector], tuple[float, Vector]]
    start: Vector
    bounds: Bounds
    constraint: LinearConstraint | None = None


def deblurring(size: int, keeps_flux: bool = False) -> BlackBox:
    original = deblur.scene(int(size**0.5))
    observed = np.random.default_rng(0).normal(deblur.blur(original), deblur.NOISE)
    flux = LinearConstraint(np.ones(original.size), original.sum(), original.sum())
    objective, start = partial(deblur.objective, observed=observed), observed.clip(0, 1).ravel()
    return BlackBox(objective, start, Bounds(0, 1), flux if keeps_flux else None)


def most_entropy(size: int) -> BlackBox:
    """A distribution with five given moments. The variables are size times its probabilities."""
    points = np.linspace(-1, 1, size)
    powers = np.polynomial.legendre.legvander(points, 4).T / size
    density = np.exp(-30 * (points + 0.4) ** 2) + np.exp(-10 * (points - 0.3) ** 2) + 0.01
    moments = powers @ (density / density.mean())
    return BlackBox(
        lambda p: (float(p @ np.log(p)), np.log(p) + 1),
        np.ones(size),
        Bounds(1e-12, np.inf),
        LinearConstraint(powers, moments, moments),
    )


def portfolio(size: int) -> BlackBox:
    """Least variance under a model of 20 factors, for a given return. Holdings are in percent."""
    random = np.random.default_rng(0)
    factors, own = random.normal(0.03, 0.05, (20, size)), random.uniform(0.1, 0.4, size) ** 2
    returns = random.normal(0.02 + factors.mean(axis=0), 0.02)

    def variance(x: Vector) -> tuple[float, Vector]:
        half = factors @ x @ factors + own * x
        return float(x @ half), 2 * half

    budget = LinearConstraint(np.vstack([np.ones(size), returns]), [100, 6], [100, np.inf])
    return BlackBox(variance, np.full(size, 100 / size), Bounds(0, 5), budget)


def stiffest_beam(size: int) -> BlackBox:
    """A tenth of the size, as each gradient takes a linear solve."""
    beam = topology.Beam(max(int((size / 30) ** 0.5), 4))
    volume = LinearConstraint(np.full(beam.size, 1 / beam.size), ub=topology.VOLUME)
    return BlackBox(beam.compliance, np.full(beam.size, topology.VOLUME), Bounds(0, 1), volume)


BLACK_BOXES: dict[str, Callable[[int], BlackBox]] = {
    "deblurring": deblurring,
    "deblurring-flux": partial(deblurring, keeps_flux=True),
    "entropy": most_entropy,
    "portfolio": portfolio,
    "topology": stiffest_beam,
}
