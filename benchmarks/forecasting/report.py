"""The tables of docs/forecasting.md."""

from benchmarks import record
from benchmarks.harness import Results

_PUBLISHED = {
    "M4 hourly": "8.91 / 0.801, the best entry",
    "ETTh1, 96 steps": "0.370, PatchTST",
    "ETTh1, 720 steps": "0.447, PatchTST",
}


def sections(results: dict[str, Results]) -> dict[str, str]:
    found = {}
    if "accuracy" in results:
        found["accuracy"] = _accuracy(
            results["accuracy"], results.get("no-reservoir", {}), results.get("peers", {})
        )
    if "timing" in results:
        found["timing"] = _timing(results["timing"])
    return found


def _errors(scores: Results | None) -> str:
    if scores is None:
        return ""
    return f"{scores['mse']:.3f}" if "mse" in scores else f"{scores['smape']:.2f} / {scores['mase']:.3f}"


def _accuracy(ours: Results, plain: Results, peers: Results) -> str:
    header = ["Data", "`Forecaster`", "No reservoir", "statsforecast", "Seasonal naive", "Published"]
    rows = []
    for name in sorted(ours, key=lambda name: (name.startswith("ETT"), "hourly" in name, name[:3])):
        own, peer = ours[name], peers.get(name)
        theirs = f"{_errors(peer)}, {peer['model']}" if peer else ""
        errors = [
            _errors(own),
            _errors(plain.get(name)),
            theirs,
            _errors(own["naive"]),
            _PUBLISHED.get(name, ""),
        ]
        coverage = f"{100 * own['coverage']:.1f} %" + (f" ({100 * peer['coverage']:.1f} %)" if peer else "")
        rows.append([name, *errors, coverage])
    return record.table([*header, "90 % intervals cover (statsforecast's)"], rows)


def _timing(timing: Results) -> str:
    ours, peer = timing["ours"]["seconds"], timing["peer"]["seconds"]
    rows = [
        ["One series of 60 steps, from starting Python", f"{timing['cold']['seconds']:.1f} s", "", ""],
        [
            "M3 monthly",
            f"{ours:.1f} s",
            _megabytes(timing["ours"]),
            f"AutoETS takes {peer / ours:.1f} times as long",
        ],
    ]
    for small, large in (timing["many"], timing["long"]):
        times, memories = (large[key] / small[key] for key in ("seconds", "added_bytes"))
        growth = f"; {times:.1f} times the time and {memories:.1f} times the memory of the row above"
        for run, remark in ((small, ""), (large, growth)):
            work = f"{run['series']:,} series of {run['steps']:,} steps".replace(",", " ")
            remark = f"The data is {run['data_bytes'] / 1e6:.0f} MB{remark}"
            rows.append([work, f"{run['seconds']:.1f} s", _megabytes(run), remark])
    return record.table(["Fit and forecast", "Time", "Peak memory added", ""], rows)


def _megabytes(run: Results) -> str:
    return f"{run['added_bytes'] / 1e6:.0f} MB"
