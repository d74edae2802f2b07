"""`python -m jaxpeak`."""

import sys

from jaxpeak._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
