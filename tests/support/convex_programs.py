"""Small convex programs with a known verdict, posed in units that are far from their sizes.

Each is built around a point of size 1, the anchor, and only then rescaled.
"""

from dataclasses import dataclass, replace

import casadi
import numpy as np

from regqn_backend.status import Status
from support.constrained import INF, Nlp, run

VERDICTS = Status.SOLVED, Status.INFEASIBLE, Status.UNBOUNDED
# Powers of ten: the variables' units, the constraints' factors and the objective's factor.
FAMILIES = {
    "wide": [(-2, 6), (0, 5), (-2, 7)],
    "money": [(5, 9), (0, 8), (-3, 2)],
    "trace": [(-7, -2), (-6, 0), (-6, 2)],
}


@dataclass
class ConvexProgram:
    """Function 0 is the objective. The others are at most 0, or equal to it.

    With d = z − anchor, function i is levels[i] + slopes[i]·d + φ(bends[i]·d), where φ(t) is t²
    or exp(t) − 1 − t. So it never lies below its tangent at the anchor.
    """

    truth: Status
    anchor: np.ndarray
    levels: np.ndarray
    slopes: np.ndarray
    bends: np.ndarray
    is_exponential: np.ndarray
    is_equality: np.ndarray
    bounds: np.ndarray
    start: np.ndarray
    units: np.ndarray
    factors: np.ndarray  # a negative one turns an upper limit into a lower one

    def _varying_parts(self, z):
        """The functions without their constant terms, which a modeller writes as limits."""
        slopes, bends = (casadi.sparsify(casadi.DM(each)) for each in (self.slopes, self.bends))
        inner = casadi.vertsplit(bends @ z - self.bends @ self.anchor)
        curved = [
            casadi.exp(t) - 1 - t if is_exponential else t**2
            for t, is_exponential in zip(inner, self.is_exponential, strict=True)
        ]
        return slopes @ z + casadi.vertcat(*curved)

    def nlp(self):
        def model(x):
            parts = self.factors * self._varying_parts(x / self.units)
            return parts[0], [parts[1:]]

        limits = self.slopes @ self.anchor - self.levels
        ends = np.array([np.where(self.is_equality, limits, -INF), limits])[:, 1:]
        ends = np.sort(self.factors[1:] * ends, axis=0)
        return Nlp(model, self.start, ends, self.bounds * self.units)

    def is_minimum(self, x):
        """The anchor is one, so the least objective is 0."""
        parts = self._varying_parts(casadi.DM(x / self.units)).full().ravel()
        values = parts + self.levels - self.slopes @ self.anchor
        violation = np.where(self.is_equality, np.abs(values), values)[1:].max()
        return violation <= 1e-5 and abs(values[0]) <= 1e-4 * np.abs(self.slopes[0]) @ self.anchor

    def outcome(self, **options):
        """Right, wrong or missing, with the result."""
        result = run(self.nlp().symbolic(), **{"max_iter": 1000, **options})
        verdict = Status.SOLVED if result.success else result.status
        if verdict not in VERDICTS:
            return "missing", result
        is_right = verdict is self.truth and (
            verdict is not Status.SOLVED or self.is_minimum(result.solution.x)
        )
        return "right" if is_right else "wrong", result

    def can_hold(self, conflicts):
        """Whether Ipopt, in units of 1, satisfies the listed constraints within the bounds."""
        kept = [0, *{each.index + 1 for each in conflicts if each.kind == "constraint"}]
        names = "levels", "slopes", "bends", "is_exponential", "is_equality"
        nlp = replace(
            self,
            start=self.anchor,
            units=np.ones(self.anchor.size),
            factors=np.sign(kept),
            **{name: getattr(self, name)[kept] for name in names},
        ).nlp()
        options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
        solver = casadi.nlpsol("check", "ipopt", nlp.symbols, options)
        (lbx, ubx), (lbg, ubg) = nlp.bounds, nlp.limits
        solver(x0=nlp.start, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg)
        return solver.stats()["success"]


def convex_program(seed, family):
    random, truth = np.random.default_rng(seed), VERDICTS[seed % 3]
    size = random.integers(3, 9)
    anchor, ray = random.uniform(0.5, 3, size), np.zeros(size)

    def directions(count):
        """Each has two or three entries."""
        is_used = random.permuted(np.arange(size) < random.integers(2, 4, (count, 1)), axis=1)
        return (
            is_used * random.uniform(0.3, 2, is_used.shape) * random.choice([-1, 1], is_used.shape)
        )

    lower = random.choice([0, -INF], size, p=[0.7, 0.3])
    upper = anchor * random.choice([2, 30, 1000, INF], size, p=[0.1, 0.1, 0.1, 0.7])
    binding = directions(random.integers(1, min(size, 5)))
    level, cost = 0.0, np.abs(directions(1)[0])
    if truth is Status.SOLVED:  # the KKT conditions hold at the anchor
        is_held = random.random(size) < 0.1
        lower[is_held] = anchor[is_held]
        cost = is_held - random.uniform(0.3, 3, len(binding)) @ binding
    elif truth is Status.INFEASIBLE:  # Farkas: the tangents add up to a positive constant
        binding = np.vstack([binding, -random.uniform(0.5, 2, len(binding)) @ binding])
        level = 10 ** random.uniform(-2, 0)
    else:  # along the ray the objective falls and no constraint changes, but for slack ones
        first, second = random.permutation(size)[:2]
        ray[[first, second]], upper[[first, second]] = (1, random.choice([0.5, 1, 2])), INF
        binding = binding[:1]
        binding[:, first] = -binding[:, second] * ray[second]
        cost = np.where(ray > 0, -ray, cost)
    slack = directions(random.integers(1, 4))
    slack[slack @ ray > 0] *= -1

    slopes = np.vstack([cost, binding, slack])
    count = len(slopes)
    levels = np.r_[0, np.full(len(binding), level), -random.uniform(0.5, 5, len(slack))]
    is_equality = np.r_[False, random.random(len(binding)) < 0.3, np.zeros(len(slack), bool)]
    is_curved = ~is_equality & (random.random(count) < random.choice([0, 0.7], p=[0.3, 0.7]))
    bends = directions(count) / 2 * np.outer(is_curved, ray == 0)

    units, factors, weight = (
        10.0 ** random.integers(least, most + 1, length)
        for (least, most), length in zip(FAMILIES[family], (size, count - 1, 1), strict=True)
    )
    factors = np.append(weight, factors * random.choice([-1, 1], count - 1))
    guesses = 0 * units, np.minimum(1, 3 * units), units * anchor * random.uniform(0.3, 2, size)
    return ConvexProgram(
        truth,
        anchor,
        levels,
        slopes,
        bends,
        random.random(count) < 0.4,
        is_equality,
        np.array([lower, upper]),
        guesses[random.integers(3)],
        units,
        factors,
    )
