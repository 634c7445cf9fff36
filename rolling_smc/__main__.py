"""`python -m rolling_smc`."""

import sys

from rolling_smc.cli import main

if __name__ == "__main__":
    sys.exit(main())
