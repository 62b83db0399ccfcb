"""Local reservoirs on a field, and the speed of closed loops."""

import timeit
from collections.abc import Callable, Iterator
from functools import partial

import torch

from benchmarks import harness
from benchmarks.dynamics.seeds import SEEDS, summary
from torch_esn import (
    ESN,
    RLS,
    DivergenceError,
    Ensemble,
    Layer,
    LocalESN,
    Parallel,
    Reservoir,
    Stack,
    datasets,
    forecast_pairs,
)
from torch_esn.metrics import valid_prediction_time

FITTED, FORECASTS, HISTORY, HORIZON = 2500, 10, 20, 600
LYAPUNOV_TIMES_A_STEP = 0.25 * 0.09
MEMBERS, UNITS, LOOP_STEPS = 10, 200, 10_000
FORCE_STEPS = {200: 5000, 1000: 500}  # by units
STEPWISE_STEPS = 50


def field_times(seed: int) -> list[float]:
    """The settings were chosen on a field of seed 100. A forecast that overflows counts as 0."""
    field = datasets.kuramoto_sivashinsky(
        FITTED + FORECASTS * (HISTORY + HORIZON), seed=seed, dtype=torch.float64
    )
    reservoir = Reservoir(
        12,
        1500,
        spectral_radius=0.3,
        input_scaling=0.025,
        bias_scaling=1,
        fan_in=3,
        seed=seed,
        dtype=field.dtype,
    )
    model = LocalESN(reservoir, 128, patch=2, overlap=5, teacher_noise=2e-5)
    model.fit(*forecast_pairs(field[:FITTED]), washout=HISTORY)

    def lasts(history: torch.Tensor, truth: torch.Tensor) -> float:
        try:
            forecast = model.forecast(history, HORIZON)
        except DivergenceError:
            return 0.0
        return valid_prediction_time(forecast, truth, threshold=0.3, dt=LYAPUNOV_TIMES_A_STEP)

    return [lasts(*test.split([HISTORY, HORIZON])) for test in field[FITTED:].chunk(FORECASTS)]


def field() -> harness.Results:
    return {"lyapunov_times": [field_times(seed) for seed in SEEDS]}


def layers(seed: int) -> dict[str, Layer]:
    members = [Reservoir(1, UNITS, seed=MEMBERS * seed + index) for index in range(MEMBERS)]
    deeper = [Reservoir(UNITS, UNITS, input_scaling=0.05, seed=member.seed) for member in members[1:]]
    return {
        "Reservoir": Reservoir(1, MEMBERS * UNITS, seed=seed),
        "Ensemble": Ensemble(*members),
        "Parallel": Parallel(*members),
        "Stack": Stack(members[0], *deeper, output="all"),
    }


def step_seconds(work: Callable[[], object], steps: int) -> float:
    return min(timeit.repeat(work, number=1, repeat=3)) / steps


def loop_seconds(seed: int) -> dict[str, float]:
    series, seconds = datasets.mackey_glass(300, seed=seed), {}
    for name, layer in layers(seed).items():
        model = ESN(layer, 1, alpha=1.0, include_input=False).fit(*forecast_pairs(series), washout=50)
        steps = LOOP_STEPS // 4 if name == "Stack" else LOOP_STEPS
        seconds[name] = step_seconds(partial(model.forecast, series[-50:], steps), steps)
    return seconds


def force_seconds(seed: int, units: int, fused: bool) -> float:
    reservoir = Reservoir(0, units, feedback_size=1, spectral_radius=1.5, leak_rate=0.1, seed=seed)
    if not fused:
        reservoir.register_forward_hook(lambda *_: None)  # No kernel may skip a hook.
    model, steps = ESN(reservoir, 1, readout=RLS), FORCE_STEPS[units] if fused else STEPWISE_STEPS
    return step_seconds(
        partial(model.adapt, None, torch.sin(torch.arange(steps) / 8), teacher_forcing=False), steps
    )


def loop_times() -> harness.Results:
    """Seconds a step, for each seed. Those of FORCE are in the kernel, and then a step at a time."""
    force = {
        str(units): [[force_seconds(seed, units, fused) for fused in (True, False)] for seed in SEEDS]
        for units in FORCE_STEPS
    }
    return {"loops": [loop_seconds(seed) for seed in SEEDS], "force": force}


PARTS = {"field": field, "loop-times": loop_times}
ALL_CORES = ("loop-times",)


def rows(results: dict[str, harness.Results]) -> Iterator[list[str]]:
    if "field" in results:
        means = [sum(times) / len(times) for times in results["field"]["lyapunov_times"]]
        yield ["Kuramoto-Sivashinsky, length 100: Lyapunov times", "about 8", summary(means)]
    if "loop-times" in results:
        for name in ("Ensemble", "Parallel", "Stack"):
            ratios = [seconds[name] / seconds["Reservoir"] for seconds in results["loop-times"]["loops"]]
            yield [
                f"Closed loop, `{name}` of 10 × 200 units: time over one reservoir's of 2000",
                "",
                summary(ratios),
            ]
        for units, pairs in results["loop-times"]["force"].items():
            yield [f"FORCE, {units} units: µs a step", "", summary([1e6 * fused for fused, _ in pairs])]
            gains = [stepwise / fused for fused, stepwise in pairs]
            yield [f"FORCE, {units} units: times as fast as a step at a time", "", summary(gains)]
