"""Run the `jaxpeak` command as `python -m jaxpeak`. The manual explains it in docs/command.md."""

import sys

from jaxpeak._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
