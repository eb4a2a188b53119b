"""`python -m regqn_models.benchmark.ablation`, the first release's `regqn-bench ablation`."""

import sys

from regqn_models.benchmark.command import main

if __name__ == "__main__":
    sys.exit(main(["ablation", *sys.argv[1:]]))
