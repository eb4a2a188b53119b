"""`python -m regqn` is the `regqn` command."""

import sys

from regqn.command import main

if __name__ == "__main__":
    sys.exit(main())
