"""A maximum-likelihood fit in Pyomo: how load and heat shorten the Weibull lifetime of a part.

The data are simulated, and censored: parts that outlast the trial only give a lower bound.
"""

import argparse
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

import regqn  # noqa: F401  (registers the solver)
from regqn_backend.problem import Mask, Vector
from regqn_models.arguments import at_least

TRUTH = {"shape": 1.8, "intercept": 2.0, "load": -0.6, "heat": -0.3}
TRIAL_LENGTH = 10.0


class Trial(NamedTuple):
    """An entry for each part."""

    load: Vector
    heat: Vector
    time: Vector
    failed: Mask


def simulate(parts: int) -> Trial:
    generator = np.random.default_rng(0)
    load, heat = generator.standard_normal((2, parts))
    scale = np.exp(TRUTH["intercept"] + TRUTH["load"] * load + TRUTH["heat"] * heat)
    lifetime = scale * generator.weibull(TRUTH["shape"], parts)
    return Trial(load, heat, np.minimum(lifetime, TRIAL_LENGTH), lifetime < TRIAL_LENGTH)


def fit(trial: Trial) -> dict[str, float]:
    model = pyo.ConcreteModel()
    p = model.parameter = pyo.Var(list(TRUTH), initialize=0.0)
    p["shape"].set_value(1.0)
    p["shape"].setlb(0.01)

    def log_likelihood(load: float, heat: float, time: float, failed: bool) -> Any:
        log_scale = p["intercept"] + p["load"] * load + p["heat"] * heat
        z = p["shape"] * (np.log(time) - log_scale)
        log_survival = -pyo.exp(z)
        return log_survival + pyo.log(p["shape"] / time) + z if failed else log_survival

    total = sum(log_likelihood(*part) for part in zip(*trial, strict=True))
    model.likelihood = pyo.Objective(expr=total, sense=pyo.maximize)
    results = pyo.SolverFactory("regqn").solve(model, options={"print_level": 1}, tee=True)
    pyo.assert_optimal_termination(results)
    return p.extract_values()


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", type=at_least(20), default=5000, help="observations")
    trial = simulate(parser.parse_args(argv).parts)

    print(f"{trial.time.size} parts, of which {trial.failed.sum()} failed during the trial.\n")
    estimates = fit(trial)
    print(f"\n{'parameter':12}{'estimate':>10}{'truth':>10}")
    for name, truth in TRUTH.items():
        print(f"{name:12}{estimates[name]:10.3f}{truth:10.3f}")


if __name__ == "__main__":
    main()
