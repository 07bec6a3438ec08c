"""`python -m kgdet` is the `kgdet` command."""

import sys

from kgdet.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
