"""`python -m faki` is the `faki` command."""

import sys

from faki.cli import main

if __name__ == "__main__":
    sys.exit(main())
