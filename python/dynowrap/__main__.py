"""`python -m dynowrap`."""

import sys

from dynowrap._cli import main

if __name__ == "__main__":
    sys.exit(main())
