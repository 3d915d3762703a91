"""`python -m MultiAtlasSegLib` is the `multiatlasseg` command."""

import sys

from MultiAtlasSegLib.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
