"""What is run."""

import csv
import itertools
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from benchmarks import harness
from benchmarks.harness import Results
from examples.japanese_vowels import read
from torch_esn.auto import Classifier

SEEDS = (0, 1, 2)
OURS, PEER = "torch_esn", "MiniRocket"
_CASES, _LENGTHS = 100, (5000, 50_000)


def archive(seeds: Sequence[int] = SEEDS) -> Results:
    """For each set and contender, the test accuracy and the seconds to fit and predict with each seed."""
    data = np.load(harness.data_file("ucr.npz"))
    with harness.data_file("ucr_published.csv").open() as file:
        published = {row["dataset"]: float(row["HC2"]) for row in csv.DictReader(file)}
    parts = "x_train", "y_train", "x_test", "y_test"
    splits = {name: [data[f"{name}/{part}"] for part in parts] for name in published}
    results = {name: {OURS: [], PEER: [], "HIVE-COTE 2": published[name]} for name in published}
    # Turns are whole passes, since the idle threads of one library slow the other for a moment.
    for seed, who in itertools.product(seeds, (OURS, PEER)):
        _scored(_model(who, seed), *next(iter(splits.values())))  # MiniRocket compiles on first use.
        for name, split in splits.items():
            results[name][who].append(_scored(_model(who, seed), *split))
    return results


def cores() -> Results:
    return {"threads": torch.get_num_threads(), "sets": archive(SEEDS[:1])}


def vowels() -> Results:
    train, (sequences, speakers) = (
        read(harness.data_file(f"JapaneseVowels_{part}.ts")) for part in ("TRAIN", "TEST")
    )
    errors = [int((Classifier(seed=seed).fit(*train).predict(sequences) != speakers).sum()) for seed in SEEDS]
    return {"cases": len(speakers), "errors": errors}


def memory() -> Results:
    return {"cases": _CASES, "runs": [harness.alone(_memory_at, steps) for steps in _LENGTHS]}


def _model(who: str, seed: int) -> Any:
    if who == OURS:
        return Classifier(seed=seed)
    from aeon.classification.convolution_based import MiniRocketClassifier

    return MiniRocketClassifier(random_state=seed, n_jobs=torch.get_num_threads())


def _scored(model: Any, x: np.ndarray, y: np.ndarray, x_test: np.ndarray, y_test: np.ndarray) -> Results:
    start = time.perf_counter()
    right = model.fit(x, y).predict(x_test) == y_test
    return {"accuracy": round(right.mean(), 5), "seconds": round(time.perf_counter() - start, 4)}


def _memory_at(steps: int) -> Results:
    x, y = np.random.default_rng(0).standard_normal((_CASES, steps), np.float32), np.arange(_CASES) % 2
    Classifier().fit(x[:4, :20], y[:4])  # Loads the libraries.
    added = harness.measured(lambda: Classifier().fit(x, y).predict(x[:32]))["added_bytes"]
    return {"steps": steps, "input_bytes": x.nbytes, "added_bytes": added}


PARTS = {"archive": archive, "cores": cores, "vowels": vowels, "memory": memory}
