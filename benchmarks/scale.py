"""Time and peak memory of long fits and large reservoirs, each in a process of its own.

    python -m benchmarks.scale [--quick]

It needs Linux and 8 GB of memory. `--quick` runs small sizes and stores nothing.
"""

import argparse
import multiprocessing
import signal
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks import record
from torch_esn import ESN, Reservoir, metrics

ITEM_STEPS = 10_000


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


def run(units: int, steps: int) -> Callable[[], dict[str, float]]:
    reservoir = Reservoir(1, units, seed=0)
    built = time.perf_counter()
    states, _ = reservoir(torch.rand(steps, 1))
    seconds = time.perf_counter() - built
    return lambda: {"run_seconds": seconds, "state_deviation": float(states[-1].std())}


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


def report(short: dict, long: dict, wide: dict, huge: dict) -> str:
    times, memories = (long[key] / short[key] for key in ("seconds", "peak_bytes"))
    remarks = [
        "",
        f"{times:.1f} times the time and {memories:.2f} times the memory of the row above",
        f"{wide['peak_bytes'] / (8 * wide['units'] ** 2):.2f} Gram matrices",
        f"the run itself takes {huge['run_seconds']:.1f} s",
    ]
    rows = [
        [
            f"Build and {row['work']}: {row['units']:_} units, {row['steps']:_} steps".replace("_", " "),
            f"{row['seconds']:.1f} s",
            f"{row['peak_bytes'] / 1e9:.2f} GB",
            f"{row['longest_deafness']:.1f} s",
            remark,
        ]
        for row, remark in zip((short, long, wide, huge), remarks, strict=True)
    ]
    return record.table(["Work", "Time", "Peak memory", "Longest wait for Ctrl-C", "Remark"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    cases = [(fit, 500, 10**6), (fit, 500, 10**7), (fit, 20_000, 5000), (run, 10**6, 100)]
    if quick:
        cases = [(fit, 50, 2000), (fit, 50, 20_000), (fit, 200, 1000), (run, 1000, 100)]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=None if quick else 1) as pool:
        results = []
        for case in cases:
            results.append(pool.apply(measure, case))
            print(results[-1], flush=True)
    text = report(*results)
    print(text)
    if not quick:
        record.store("scale", results)
        record.write_section("scale.md", "measured", text)


if __name__ == "__main__":
    main()
