"""The comparison as a table and a plot."""

from statistics import median
from typing import Any

from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from benchmarks import record

Results = dict[str, dict[str, dict[str, Any]]]  # by task, then by model


def table(results: Results) -> str:
    rows = []
    for task, models in results.items():
        lowest = min(median(result["errors"]) for result in models.values())
        for index, (model, result) in enumerate(models.items()):
            errors, error = result["errors"], median(result["errors"])
            rows.append(
                [
                    "" if index else f"{task}, {result['metric']}",
                    model,
                    f"**{error:#.3g}**" if error == lowest else f"{error:#.3g}",
                    f"{min(errors):#.3g} to {max(errors):#.3g}",
                    f"{median(result['seconds']):.2g} s",
                    f"{median(result['updates']):,.0f}" if result["updates"] else "",
                    result["settings"]["units"],
                    f"{result['parameters']:,}",
                ]
            )
    header = ["Task", "Model", "Test error", "Range", "CPU time", "Updates", "Units", "Trained parameters"]
    machine = record.environment()
    note = (
        "The figures are medians over the seeds, and the range is that of the seeds' errors. The time is the "
        f"CPU time of training in float32 on one thread of {machine['cpu']}, "
        f"with torch {machine['versions']['torch']}."
    )
    return f"{record.table(header, rows)}\n\n{note}"


def plot(results: Results, destination: Any) -> None:
    """Test error against training time: a small mark for each seed, and a large one for the medians."""
    figure = Figure(figsize=(3.7 * len(results), 4), layout="constrained")
    for axes, (task, models) in zip(
        figure.subplots(1, len(results), squeeze=False)[0], results.items(), strict=True
    ):
        for index, (model, result) in enumerate(models.items()):
            style = {"color": f"C{index}", "marker": "osD^vP"[index]}
            axes.scatter(result["seconds"], result["errors"], s=14, alpha=0.5, linewidths=0, **style)
            axes.scatter(median(result["seconds"]), median(result["errors"]), s=60, label=model, **style)
        axes.set(
            title=task,
            xlabel="Training time (CPU s, one thread)",
            ylabel=f"Test {result['metric']}",
            xscale="log",
        )
        _label_plainly(axes.xaxis)
        if axes.dataLim.y1 > 3 * axes.dataLim.y0:
            axes.set_yscale("log")
            _label_plainly(axes.yaxis)
        axes.grid(alpha=0.25)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False)
    figure.savefig(destination, dpi=110)


def _label_plainly(axis: Axis) -> None:
    low, high = axis.get_data_interval()
    axis.set_major_locator(LogLocator(subs=(1, 3) if high < 200 * low else (1,)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())
