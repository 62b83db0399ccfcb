"""`python -m torch_esn`, which is the `torch-esn` command."""

import sys

from torch_esn.cli import main

if __name__ == "__main__":
    sys.exit(main())
