"""A parameter sweep on a dask.distributed cluster: the film's area for each obstacle height.

Each task builds and solves one Pyomo model. Every worker needs regqn installed.
"""

import argparse
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from regqn_models.arguments import at_least
from regqn_models.examples.obstacle import bounds, pyomo_model


def solve(height: float, side: int) -> float:
    import regqn  # noqa: F401  (registers the solver in the worker's process)

    model = pyomo_model(*bounds(side, height))
    pyo.assert_optimal_termination(pyo.SolverFactory("regqn").solve(model))
    return pyo.value(model.area)


def connect(scheduler: str | None, workers: int) -> Any:
    """A client of the given scheduler, or of a new cluster that listens on loopback only."""
    try:
        from distributed import Client
    except ImportError:
        raise SystemExit('This example needs dask: pip install "regqn[cluster]".') from None
    if scheduler:
        try:
            return Client(scheduler)
        except (OSError, ValueError) as error:
            raise SystemExit(f"Cannot reach the scheduler {scheduler}: {error}") from None
    return Client(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        # The scheduler opens this port even with no dashboard, so it must be private and free.
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    )


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scheduler", metavar="ADDRESS", help="default: start a local cluster")
    parser.add_argument("--workers", type=at_least(1), default=2, help="of the local cluster")
    parser.add_argument("--points", type=at_least(1), default=8, help="heights to solve for")
    parser.add_argument("--side", type=at_least(5), default=41, help="nodes along an edge")
    arguments = parser.parse_args(argv)

    heights = np.linspace(0.05, 0.4, arguments.points).tolist()
    with connect(arguments.scheduler, arguments.workers) as client:
        areas = client.gather(client.map(solve, heights, side=arguments.side))
    print("height  area")
    for height, area in zip(heights, areas, strict=True):
        print(f"{height:6.3f}  {area:.6f}")


if __name__ == "__main__":
    main()
