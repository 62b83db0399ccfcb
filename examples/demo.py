"""Run `torch-esn forecast`, with a default for everything.

    python -m examples.demo [FILE] [--column NAME] [--horizon STEPS] [--plot PNG]

Without a file it takes the yearly sunspot numbers (National Geophysical Data Center) that statsmodels ships.
Of several columns of values it takes the last. It takes the command's other flags too.
"""

import argparse
import importlib.resources
import sys
from pathlib import Path

from torch_esn.cli import forecast


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("file", nargs="?", type=Path, help="a text table or a Parquet file")
    parser.add_argument("--horizon", type=int, default=12, help="steps to forecast (12)")
    forecast.add_options(parser)
    parser.set_defaults(plot=Path("forecast.png"), last_column=True)
    arguments = parser.parse_args()
    if arguments.file is None:
        arguments.file = importlib.resources.files("statsmodels.datasets.sunspots") / "sunspots.csv"
    if status := forecast.run(arguments):
        sys.exit(status)


if __name__ == "__main__":
    main()
