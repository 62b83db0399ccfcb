"""Time and peak memory of long fits and large reservoirs, each in a process of its own.

    python -m benchmarks.scale [--parts fits million radius | --quick]

It needs Linux and 8 GB of memory. `--quick` runs small sizes and stores nothing.
"""

import signal
import sys
import time
import timeit
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks import harness, record
from torch_esn import ESN, Reservoir, metrics

ITEM_STEPS, MILLION, RADIUS = 10_000, 10**6, 0.9


def stream(steps: int, seed: int = 0) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Noise, and the product of its values one and three steps ago."""
    random, tail = np.random.default_rng(seed), np.zeros(3)
    for start in range(0, steps, ITEM_STEPS):
        values = np.r_[tail, random.uniform(-1, 1, min(ITEM_STEPS, steps - start))]
        yield values[3:], values[2:-1] * values[:-3]
        tail = values[-3:]


def fit(units: int, steps: int) -> Callable[[], dict[str, float]]:
    model = ESN(Reservoir(1, units, seed=0), 1).fit(stream(steps), washout=100, continuous=True)
    input, target = next(stream(1000, seed=1))
    return lambda: {"nmse": float(metrics.nmse(model.predict(input)[100:], target[100:, None]))}


def build(units: int, steps: int) -> Callable[[], dict[str, float]]:
    """Afterwards, the time of a run, and that of SciPy's product with the same matrix."""
    reservoir = Reservoir(1, units, spectral_radius=RADIUS, seed=0)

    def findings() -> dict[str, float]:
        matrix, vector = reservoir.to_scipy(), np.ones(units)
        return {
            "run_seconds": timeit.timeit(lambda: reservoir(torch.rand(steps, 1)), number=1),
            "product_seconds": float(np.median(timeit.repeat(lambda: matrix @ vector, number=1, repeat=31))),
        }

    return findings


def radius(units: int = MILLION, steps: int = 6000) -> harness.Results:
    """The growth of a vector under SciPy's products, over the second half of a long run."""
    matrix = (Reservoir(1, units, spectral_radius=RADIUS, seed=0).to_scipy() / RADIUS).astype(np.float32)
    vector, logs = np.random.default_rng(0).standard_normal(units, np.float32), []
    for _ in range(steps):
        vector = matrix @ vector
        logs.append(np.log(np.linalg.norm(vector)))
    slope = np.polyfit(range(steps // 2, steps), logs[steps // 2 :], 1)[0]
    return {"steps": steps, "error": float(np.expm1(slope))}


def measure(work: Callable[[int, int], Callable[[], dict]], units: int, steps: int) -> dict[str, Any]:
    work(50, 500)  # Imports and first calls are not timed.
    # Python runs a handler only where it would also raise KeyboardInterrupt.
    heard = [time.perf_counter()]
    handler = signal.signal(signal.SIGALRM, lambda *_: heard.append(time.perf_counter()))
    signal.setitimer(signal.ITIMER_REAL, 0.1, 0.1)
    findings = work(units, steps)
    signal.setitimer(signal.ITIMER_REAL, 0)
    signal.signal(signal.SIGALRM, handler)
    heard.append(time.perf_counter())
    peak = 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    timing = {"seconds": heard[-1] - heard[0], "longest_deafness": float(np.diff(heard).max())}
    return {"work": work.__name__, "units": units, "steps": steps, "peak_bytes": peak} | timing | findings()


def quick() -> dict[str, harness.Results]:
    sizes = {"short": (50, 2000), "long": (50, 20_000), "wide": (200, 1000)}
    small = {name: measure(fit, *size) for name, size in sizes.items()}
    return {"fits": small, "million": million(1000), "radius": radius(1000)}


def fits() -> harness.Results:
    sizes = {"short": (500, 10**6), "long": (500, 10**7), "wide": (20_000, 5000)}
    return {name: harness.alone(measure, fit, *size, all_cores=True) for name, size in sizes.items()}


def million(units: int = MILLION) -> harness.Results:
    return measure(build, units, 100) | {"machine": record.described(record.environment())}


def report(stored: dict[str, harness.Results]) -> dict[str, str]:
    writers: dict[str, Any] = {"fits": _fits_table, "million": _million_table, "radius": _radius_sentence}
    return {part: writers[part](**results) for part, results in stored.items()}


def _million_table(machine: str, **row: Any) -> str:
    cells = {
        "Build": f"{row['seconds']:.1f} s",
        "In SciPy's products with that matrix": f"{row['seconds'] / row['product_seconds']:.0f}",
        "Peak memory": f"{row['peak_bytes'] / 1e9:.2f} GB",
        "Longest wait for Ctrl-C": f"{row['longest_deafness']:.1f} s",
        f"A run of {row['steps']} steps": f"{row['run_seconds']:.1f} s",
    }
    return f"{record.table(list(cells), [list(cells.values())])}\n\n{machine}"


def _radius_sentence(steps: int, error: float) -> str:
    return (
        f"Measured by the growth of a vector over {steps} products, that reservoir's radius is "
        f"{100 * abs(error):.3f} % {'below' if error < 0 else 'above'} the one asked for."
    )


def _fits_table(short: dict, long: dict, wide: dict) -> str:
    times, memories = (long[key] / short[key] for key in ("seconds", "peak_bytes"))
    remarks = [
        "",
        f"{times:.1f} times the time and {memories:.2f} times the memory of the row above",
        f"{wide['peak_bytes'] / (8 * wide['units'] ** 2):.2f} Gram matrices",
    ]
    rows = [
        [
            f"Build and fit: {row['units']:_} units, {row['steps']:_} steps".replace("_", " "),
            f"{row['seconds']:.1f} s",
            f"{row['peak_bytes'] / 1e9:.2f} GB",
            f"{row['longest_deafness']:.1f} s",
            remark,
        ]
        for row, remark in zip((short, long, wide), remarks, strict=True)
    ]
    return record.table(["Work", "Time", "Peak memory", "Longest wait for Ctrl-C", "Remark"], rows)


if __name__ == "__main__":
    parts: dict[str, Callable[[], harness.Results]] = {"fits": fits, "million": million, "radius": radius}
    if sys.argv[1:] == ["--quick"]:
        print(*report(quick()).values(), sep="\n\n")
    else:
        harness.main("scale", __doc__, parts, report, all_cores=["fits", "million"])
