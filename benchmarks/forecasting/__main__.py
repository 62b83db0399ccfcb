"""The accuracy, time and memory of Forecaster, on one core, beside statsforecast.

    python -m benchmarks.forecasting [--parts m3 timing ...]

TORCH_ESN_DATA names the folder of data. Each part takes up to a few minutes and is stored apart; only
`timing` and `scale` need a quiet machine. With nothing after --parts, the stored results are shown.
"""

from collections.abc import Callable
from functools import partial

from benchmarks import harness
from benchmarks.forecasting import parts, report

PARTS: dict[str, Callable[[], harness.Results]] = {
    "m3": partial(parts.collection, "M3 monthly"),
    "m3-alone": parts.each_alone,
    "tourism": partial(parts.collection, "Tourism monthly"),
    "m4": partial(parts.collection, "M4 hourly"),
    "ett-96": partial(parts.long_series, "ETTh1", 96),
    "ett-720": partial(parts.long_series, "ETTh1", 720),
    "sunspots": partial(parts.long_series, "Yearly sunspots", 12),
    "mackey-glass": partial(parts.long_series, "Mackey-Glass", 48),
    "peers": parts.peers,
    "timing": parts.timing,
    "scale": parts.scale,
}

if __name__ == "__main__":
    harness.main("forecasting", __doc__, PARTS, report.sections, ["statsforecast"])
