"""The accuracy, time and memory of Forecaster, on one core, beside statsforecast.

    python -m benchmarks.forecasting [--parts accuracy no-reservoir peers timing]

TORCH_ESN_DATA names the folder of data. Each part takes a few minutes and is stored apart; only `timing`
needs a quiet machine. With nothing after --parts, the stored results are shown.
"""

from benchmarks import harness
from benchmarks.forecasting import parts, report

PARTS = {
    "accuracy": parts.accuracy,
    "no-reservoir": parts.no_reservoir,
    "peers": parts.peers,
    "timing": parts.timing,
}

if __name__ == "__main__":
    harness.main("forecasting", __doc__, PARTS, report.sections, ["statsforecast"])
