"""The table, and the plot of set against set."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from benchmarks import record
from benchmarks.classification.tasks import OURS, PEER
from benchmarks.harness import Results

_NAMED = 2  # sets on either side of the diagonal


def report(results: dict[str, Results]) -> dict[str, str]:
    if "archive" in results:
        plot(results["archive"]).savefig(record.ROOT / "docs" / "images" / "classification.png", dpi=110)
    return {"classification": record.table(("", "`Classifier`", "Others"), rows(results))}


def rows(results: dict[str, Results]) -> Iterator[list[str]]:
    if sets := results.get("archive"):
        ours, theirs = (_values(sets, who, "accuracy") for who in (OURS, PEER))
        best = np.mean([one["HIVE-COTE 2"] for one in sets.values()])
        yield [
            f"Mean accuracy on {len(sets)} sets",
            _spread(ours.mean(0)),
            f"MiniRocket {_spread(theirs.mean(0))}; HIVE-COTE 2 {best:.4f}, as published",
        ]
        lead = (ours - theirs).mean(1).round(4)
        yield ["Sets won", str((lead > 0).sum()), f"MiniRocket {(lead < 0).sum()}; {(lead == 0).sum()} tied"]
        yield _times("one core", sets)
    if cores := results.get("cores"):
        yield _times(f"{cores['threads']} cores, one seed", cores["sets"])
    if vowels := results.get("vowels"):
        accuracy, errors = (
            1 - np.mean(vowels["errors"]) / vowels["cases"],
            ", ".join(map(str, vowels["errors"])),
        )
        yield [
            "Japanese Vowels",
            f"{100 * accuracy:.1f} % ({errors} errors in {vowels['cases']})",
            "No errors, with a tuned ensemble (Jaeger et al. 2007)",
        ]
    for run in results.get("memory", {}).get("runs", ()):
        yield [
            f"Memory added, {results['memory']['cases']} cases of {run['steps']} steps",
            f"{run['added_bytes'] / 1e6:.0f} MB",
            f"The input itself is {run['input_bytes'] / 1e6:.0f} MB",
        ]


def plot(sets: Results) -> Figure:
    figure = Figure(figsize=(10, 4.9), layout="constrained")
    left, right = figure.subplots(1, 2)
    for axes, measure in ((left, "accuracy"), (right, "seconds")):
        ours, theirs = (_values(sets, who, measure).mean(1) for who in (OURS, PEER))
        ends = [min(*ours, *theirs), max(*ours, *theirs)]
        axes.plot(ends, ends, color="0.7", linewidth=1, zorder=0)
        axes.scatter(theirs, ours, s=18)
        axes.set(xlabel="MiniRocket", ylabel="Classifier")
        if axes is left:
            order = np.argsort(ours - theirs)
            for index in (*order[:_NAMED], *order[-_NAMED:]):
                axes.annotate(
                    list(sets)[index],
                    (theirs[index], ours[index]),
                    xytext=(0, 45 if ours[index] > theirs[index] else -45),
                    textcoords="offset points",
                    arrowprops={"arrowstyle": "-", "color": "0.6", "linewidth": 0.6},
                    size=8,
                    ha="left" if theirs[index] < np.mean(ends) - 0.05 else "right",
                )
    left.set(title="Test accuracy: we lead above the line")
    right.set(title="Seconds on one core: we lead below the line", xscale="log", yscale="log")
    return figure


def _values(sets: Results, who: str, measure: str) -> np.ndarray:
    """(sets, seeds)"""
    return np.array([[run[measure] for run in one[who]] for one in sets.values()])


def _spread(values: np.ndarray) -> str:
    return f"{values.mean():.4f} ({values.min():.4f} to {values.max():.4f})"


def _times(setting: str, sets: Results) -> list[str]:
    ours, theirs = (_values(sets, who, "seconds").sum(0).mean() for who in (OURS, PEER))
    times = f"{ours:.1f} s, {theirs / ours:.1f} times the speed", f"MiniRocket {theirs:.1f} s"
    return [f"Fit and predict all sets, {setting}", *times]
