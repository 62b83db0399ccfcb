"""`Simulator` on Silverbox, the cascaded tanks and NARMA-10."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
import torch

from benchmarks import harness
from benchmarks.dynamics.seeds import SEEDS, summary
from torch_esn import datasets
from torch_esn.auto import Simulator
from torch_esn.metrics import nmse

Recording = tuple[np.ndarray, np.ndarray]
Split = tuple[Recording, list[Recording]]

GIVEN = 50
NARMA_STEPS, NARMA_WASHOUT = 4000, 200


def silverbox() -> Split:
    """In millivolts. The tests are a multisine, rising noise, and its part within the fitted range."""
    table = 1000 * pd.read_csv(harness.data_file("SNLS80mV.csv"))
    spans = slice(40650, 105712), slice(105712, 127400), slice(100, 40575), slice(100, 32100)
    train, *tests = ((table["V1"].to_numpy()[span], table["V2"].to_numpy()[span]) for span in spans)
    return train, tests


def tanks() -> Split:
    table = pd.read_csv(harness.data_file("cascaded_tanks.csv"))
    train, test = ((table[f"u{part}"].to_numpy(), table[f"y{part}"].to_numpy()) for part in ("Est", "Val"))
    return train, [test]


def free_run_errors(split: Split) -> harness.Results:
    """For each seed, the RMSE of each test after its given outputs."""
    train, tests = split

    def errors(model: Simulator) -> list[float]:
        misses = [(model.predict(input, output[:GIVEN]) - output)[GIVEN:] for input, output in tests]
        return [float(np.sqrt(np.mean(miss**2))) for miss in misses]

    return {"rmse": [errors(Simulator(seed=seed).fit(*train)) for seed in SEEDS]}


def narma() -> harness.Results:
    """A seed also draws the data. No outputs are given."""
    errors = []
    for seed in SEEDS:
        inputs, outputs = datasets.narma(NARMA_STEPS, batch=2, seed=seed, dtype=torch.float64)
        simulated = Simulator(seed=seed).fit(inputs[0], outputs[0]).predict(inputs[1])
        errors.append(nmse(simulated[NARMA_WASHOUT:], outputs[1, NARMA_WASHOUT:]))
    return {"nmse": errors}


def fit_times() -> harness.Results:
    """The first fit also pays for whatever a new process does once."""
    trains = {"tanks": tanks()[0], "silverbox": silverbox()[0]}
    return {name: harness.measured(partial(Simulator().fit, *train)) for name, train in trains.items()}


def silverbox_errors() -> harness.Results:
    return free_run_errors(silverbox())


def tank_errors() -> harness.Results:
    return free_run_errors(tanks())


PARTS = {"silverbox": silverbox_errors, "tanks": tank_errors, "narma": narma, "plant-times": fit_times}
ALL_CORES = ("plant-times",)


def rows(results: dict[str, harness.Results]) -> Iterator[list[str]]:
    if "silverbox" in results:
        tests = {
            "multisine": "0.301",
            "rising noise": "0.60",
            "rising noise within the fitted range": "0.259",
        }
        for test, errors in zip(tests, zip(*results["silverbox"]["rmse"], strict=True), strict=True):
            yield [f"Silverbox, {test}: RMSE in mV", tests[test], summary(errors)]
    if "tanks" in results:
        errors = [error for (error,) in results["tanks"]["rmse"]]
        yield ["Cascaded tanks: RMSE in V", "0.19 to 0.45", summary(errors)]
    if "narma" in results:
        yield ["NARMA-10, 4000 steps: NMSE", "0.0098", summary(results["narma"]["nmse"])]
    for name, label in (("silverbox", "Silverbox, 65 062 steps"), ("tanks", "the tanks, 1024 steps")):
        if "plant-times" in results:
            yield [f"Seconds to fit {label}", "", f"{results['plant-times'][name]['seconds']:.1f}"]
