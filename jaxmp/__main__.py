"""`python -m jaxmp` is the `jaxmp` command."""

import sys

from jaxmp.interfaces.cli import main

if __name__ == "__main__":
    sys.exit(main())
