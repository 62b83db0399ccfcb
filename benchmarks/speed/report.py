"""Tables and the chart. Run as a module, it rewrites docs/speed.md from the stored results."""

import json
from typing import Any

import numpy as np

from benchmarks import record
from benchmarks.speed.contenders import Entries
from benchmarks.speed.peers import PEERS
from benchmarks.speed.work import AUTO_LIMIT, MAIN, MOST_STOLEN, SCALING, Work, neighbours

OURS, FLOAT64 = "torch_esn", "torch_esn, float64"
IN_ORDER, AUTO, FRESH = "torch_esn, in order", "torch_esn, auto alpha", "torch_esn, fresh memory"
TENSORS = "torch_esn, tensors"
SYRK, FILL, LOOP = "bare dsyrk", "bare fill", "torch.sparse loop"
OTHERS = (*PEERS, LOOP)

Row = dict[str, Any]

PACKAGES = ("rclib", "reservoirpy", "jax", "resdag")
_MISSED = ", **missed**"


def medians(row: Row) -> dict[str, float]:
    return {name: float(np.median(r["seconds"])) for name, r in row["results"].items() if "seconds" in r}


def rival(row: Row) -> str | None:
    """The peer that the target is set against: the one it names, or else the fastest."""
    work, times = Work(**row["work"]), medians(row)
    names = [name for name in times if name in PEERS and work.rival in (None, name)]
    return min(names, key=times.__getitem__, default=None)


def narrowed(entries: Entries, work: Work, device: str) -> Entries:
    """Of the peers, only the rival in the stored run of `work`, as it was configured there."""
    row = next((row for row in _stored("main", device)["rows"] if Work(**row["work"]) == work), None)
    if row is None or (leader := rival(row)) is None:
        return entries
    return {
        name: (kind, [row["results"][name]["configuration"]] if name in PEERS else configurations)
        for name, (kind, configurations) in entries.items()
        if name not in (FLOAT64, FRESH, FILL, LOOP) and (name not in PEERS or name == leader)
    }


def _ms(seconds: float) -> str:
    return f"{1000 * seconds:.{0 if seconds >= 0.1 else 1}f}"


def summary(rows: list[Row]) -> str:
    return _summary_table([line for row in rows for line in _summary_lines(row)])


def verdict(rows: list[Row]) -> str:
    """How many targets are met, and the summary of any work that misses one."""
    groups = [_summary_lines(row) for row in rows]
    goals = [goal for lines in groups for *_, goal, _ in lines if goal]
    text = f"At these sizes we meet {sum(_MISSED not in goal for goal in goals)} of the {len(goals)} targets."
    short = [line for lines in groups if any(_MISSED in goal for *_, goal, _ in lines) for line in lines]
    return f"{text}\n\n{_summary_table(short)}" if short else text


def _summary_table(lines: list[list[str]]) -> str:
    header = ["Work", "Against", "Its time, ms", "Our time, ms", "Speed-up", "Target", "Speed-up in float64"]
    width = len(header) - (not any(line[-1] for line in lines))
    return record.table(header[:width], [line[:width] for line in lines])


def _summary_lines(row: Row) -> list[list[str]]:
    work, times, peer = Work(**row["work"]), medians(row), rival(row)
    for name, result in row["results"].items():
        if name not in PEERS and "failure" in result:
            raise RuntimeError(f"{name} failed at {work.name}: {result['failure']}")
    if peer is None:
        return []

    def line(label: str, other: str, ours: str = OURS, target: float | None = None) -> list[str]:
        ratio = times[other] / times[ours]
        goal = "" if target is None else f"{target:.2g}×" + ("" if ratio >= target else _MISSED)
        wide = f"{times[other] / times[FLOAT64]:.1f}×" if ours == OURS and FLOAT64 in times else ""
        shown = f"{ratio:.{2 if ratio < 2 else 1}f}×"
        return [label, other, _ms(times[other]), _ms(times[ours]), shown, goal, wide]

    lines = [line(work.name, peer, target=work.target)]
    if work.in_order_target:
        lines.append(line("… without the time split", peer, IN_ORDER, work.in_order_target))
    if FRESH in times:
        lines.append(line("… with no memory to recycle", peer, FRESH))
    if work.blas_limit:
        lines.append(line("… against the Gram product alone", SYRK, target=1 / work.blas_limit))
    if AUTO in times:
        lines.append(line('… with `alpha="auto"`', OURS, AUTO, 1 / AUTO_LIMIT))
    for name in times:
        if name in OTHERS and times[name] < times[peer]:
            error = row["results"][name]["error"]
            label = (
                f"whose radius is {error:.1%} off" if work.kind == "build" else "against a faster contender"
            )
            lines.append(line(f"… {label}", name))
    return lines


def limits(rows: list[Row]) -> str:
    timed = [(Work(**row["work"]), medians(row)) for row in rows]
    peak = max((work.multiply_adds / times[SYRK] for work, times in timed if SYRK in times), default=None)
    lines = []
    for work, times in timed:
        rate = work.multiply_adds / times[OURS]
        floor = next((name for name in (FILL, SYRK) if name in times and not work.density), None)
        against = [floor, _ms(times[floor]), f"{times[OURS] / times[floor]:.1f}×"] if floor else [""] * 3
        lines.append([work.name, f"{rate / 1e9:.2f}", f"{rate / peak:.1%}" if peak else "", *against])
    header = ["Work", "Multiply-adds per ns", "Share of peak", "Yardstick", "Its time, ms", "Our time ÷ its"]
    return record.table(header, lines)


def scaling(rows: list[Row]) -> str:
    sizes = [(row["work"]["units"], row["work"]["steps"], medians(row)[OURS]) for row in rows]
    lines = [[units, steps, _ms(s), f"{1e9 * s / units / steps:.1f}"] for units, steps, s in sizes]
    return record.table(["Units", "Steps", "Time, ms", "Time per unit and step, ns"], lines)


def details(row: Row) -> str:
    """Every contender of one row, which the benchmark prints as it goes."""
    lines = []
    for name, result in row["results"].items():
        if "failure" in result:
            lines.append([name, result["failure"], "", "", "", ""])
            continue
        low, median, high = np.quantile(result["seconds"], [0.25, 0.5, 0.75])
        spread = f"{_ms(low)} to {_ms(high)}" if len(result["seconds"]) > 1 else "one timing"
        error = "" if result["error"] is None else f"{result['error']:.2g}"
        configuration = ", ".join(f"{key}={value}" for key, value in result["configuration"].items())
        lines.append([name, configuration, _ms(median), spread, f"{result['peak_mb']:.0f}", error])
    header = ["Contender", "Configuration", "Median, ms", "Quartiles", "Peak MB", "Error"]
    return f"### {Work(**row['work']).name}\n\n{record.table(header, lines)}\n"


def disturbance(rows: list[Row]) -> str:
    stolen = max(row["stolen"] for row in rows)
    return f"While any row ran, the host took at most {stolen:.1%} of the cores' time for other work."


def _file(sizes: str, device: str) -> str:
    return f"speed-{sizes}-{device.partition(':')[0]}"


def _saved(sizes: str, device: str) -> dict[str, Any]:
    path = record.ROOT / "benchmarks" / "results" / f"{_file(sizes, device)}.json"
    return json.loads(path.read_text()) if path.exists() else {}


def _stored(sizes: str, device: str) -> dict[str, list[Row]]:
    """Earlier results, if they are from this machine and these versions."""
    saved = _saved(sizes, device)
    same = saved.get("environment") == record.environment(*PACKAGES)
    return saved["results"] if same else {"rows": [], "scaling": []}


def undisturbed(sizes: str, device: str) -> set[Work]:
    """The stored work during which the host left the cores alone."""
    stored = _stored(sizes, device)
    return {Work(**row["work"]) for row in stored["rows"] + stored["scaling"] if row["stolen"] <= MOST_STOLEN}


def publish(sizes: str, device: str, rows: list[Row]) -> None:
    stored = _stored(sizes, device)
    latest = {Work(**row["work"]): row for row in stored["rows"] + stored["scaling"] + rows}
    works = MAIN if sizes == "main" else [sized for work in MAIN for sized in neighbours(work)]
    rows, growing = ([latest[work] for work in group if work in latest] for group in (works, SCALING))
    record.store(_file(sizes, device), {"rows": rows, "scaling": growing}, *PACKAGES)
    if device == "cpu":
        write_page(sizes)


def sections(sizes: str) -> dict[str, str]:
    """The parts of docs/speed.md that come from the stored CPU results, by their markers."""
    saved = _saved(sizes, "cpu")
    machine, rows, growing = saved["environment"], saved["results"]["rows"], saved["results"]["scaling"]
    if sizes == "neighbours":
        return {sizes: f"{verdict(rows)}\n\n{disturbance(rows)}"}
    return {
        "machine": record.described(machine),
        "main": f"{summary(rows)}\n\n{disturbance(rows + growing)}",
        "limits": limits(rows),
        "scaling": scaling(growing),
    }


def write_page(sizes: str) -> None:
    for marker, text in sections(sizes).items():
        record.write_section("speed.md", marker, text)
    if sizes == "main":
        saved = _saved(sizes, "cpu")
        _chart([row for row in saved["results"]["rows"] if rival(row)], saved["environment"])


def _chart(rows: list[Row], machine: dict[str, Any]) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(8.5, 7), layout="constrained")
    labels = []
    for place, row in enumerate(rows):
        times, peer = medians(row), str(rival(row))
        labels.append(f"{Work(**row['work']).name}\nagainst {peer}")
        for name, offset, colour, label in (
            (OURS, -0.2, "#1f5fa8", "float32 (default)"),
            (FLOAT64, 0.2, "#a9c6e8", "float64"),
        ):
            bars = axes.barh(
                place + offset,
                times[peer] / times[name],
                0.38,
                color=colour,
                label=None if place else label,
            )
            axes.bar_label(bars, fmt="%.1f×", padding=3, fontsize=8)
    axes.axvline(1, color="0.3", linewidth=0.8, linestyle=":")
    axes.set_yticks(range(len(rows)), labels, fontsize=8)
    axes.set_xlabel(f"Times as fast ({machine['cores']} CPU cores, {machine['cpu']})")
    axes.invert_yaxis()
    axes.margins(x=0.08, y=0.01)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="lower right")
    figure.savefig(record.ROOT / "docs" / "images" / "speed.png", dpi=120)
    plt.close(figure)


if __name__ == "__main__":
    write_page("main")
    write_page("neighbours")
