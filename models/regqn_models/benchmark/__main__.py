"""Runs the benchmark as `python -m regqn_models.benchmark`."""

import sys

from regqn_models.benchmark.command import main

if __name__ == "__main__":
    sys.exit(main())
