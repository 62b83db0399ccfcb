"""The long-memory reservoirs: their speed, and permuted MNIST. It rewrites docs/long-memory.md.

    TORCH_ESN_DATA=FOLDER python -m benchmarks.memory [--minutes 15] [--one-core] [--parts ...]

--minutes is the training time of each of the hybrid, the GRU and the LSTM. It is on the wall clock with all
cores, or with --one-core the CPU time of one thread. An empty --parts only shows the stored results.
"""

import argparse
import functools
import sys

from matplotlib.figure import Figure

from benchmarks import harness, record
from benchmarks.memory import mnist, speed, tasks

TRAINED = {"hybrid": "hybrid", "gru": "GRU", "lstm": "LSTM"}


def report(results: dict[str, harness.Results]) -> dict[str, str]:
    rows = []
    if times := results.get("speed"):
        for shape in speed.SHAPES:
            ratios = [
                f"`{kind}` {own / times[shape]['Reservoir']:.2f}×" for kind, own in times[shape].items()
            ]
            rows.append([f"Time over a plain reservoir: {shape}", ", ".join(ratios[1:])])
        scan, in_order = (times["scan"][name] / times["scan"]["batch"] for name in ("scan", "in order"))
        rows.append(
            ["A million steps of `diagonal`, over a batch", f"{scan:.2f}×; {in_order:.2f}× with no scan"]
        )
    for name, accuracy in results.get("readout", {}).items():
        rows.append([f"Permuted MNIST, readout only, {name} layer", f"{accuracy:.2f} %"])
    runs = {name: results[part] for part, name in TRAINED.items() if part in results}
    for name, run in runs.items():
        work = f"{run['epochs']:.1f} epochs of {run['parameters']} parameters"
        rows.append([f"Permuted MNIST, {name}, {_budget(run)}", f"{run['accuracy']:.2f} %, after {work}"])
    if runs:
        _plot(runs)
    sections = {"results": record.table(["What", "Result"], rows)}
    if kinds := results.get("tasks"):
        scores = [[f"`{kind}`", *(f"{score:.3g}" for score in own.values())] for kind, own in kinds.items()]
        sections["tasks"] = record.table(["Layer", *kinds["Reservoir"]], scores)
    return sections


def _budget(run: harness.Results) -> str:
    return f"{run['minutes']:g} minutes " + ("of one core" if run["one_core"] else "on all cores")


def _plot(runs: dict[str, harness.Results]) -> None:
    figure = Figure(figsize=(6.5, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, run in runs.items():
        axes.plot(*zip(*run["curve"], strict=True), marker="o", label=f"{name}, {_budget(run)}")
    axes.set(xlabel="Training time (s)", ylabel="Accuracy on held-out digits (%)", xlim=0, ylim=(0, 102))
    axes.grid(alpha=0.25)
    axes.legend(title="Permuted MNIST", frameon=False, loc="lower right")
    figure.savefig(record.ROOT / "docs" / "images" / "long-memory.png", dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--minutes", type=float, default=15)
    parser.add_argument("--one-core", action="store_true")
    options, sys.argv[1:] = parser.parse_known_args()
    budget = mnist.Budget(options.minutes, options.one_core)
    parts = {"tasks": tasks.measure, "speed": speed.measure, "readout": mnist.readout}
    parts |= {part: functools.partial(mnist.trained, kind, budget) for part, kind in TRAINED.items()}
    all_cores = ["speed"] if budget.one_core else ["speed", "readout", *TRAINED]
    harness.main("long-memory", __doc__, parts, report, all_cores=all_cores)


if __name__ == "__main__":
    main()
