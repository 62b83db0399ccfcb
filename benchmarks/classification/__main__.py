"""Classify with the defaults beside MiniRocket, and rewrite the table and plot of docs/classification.md.

TORCH_ESN_DATA must name a folder with ucr.npz, ucr_published.csv and the two files of Japanese Vowels.
The parts "archive" and "cores" need aeon.
"""

from benchmarks import harness
from benchmarks.classification import report, tasks

if __name__ == "__main__":
    harness.main(
        "classification", __doc__, tasks.PARTS, report.report, ["aeon", "numba"], all_cores=["cores"]
    )
