"""The tables of docs/forecasting.md."""

from benchmarks import record
from benchmarks.harness import Results

_PUBLISHED = {
    "M4 hourly": "8.91 / 0.801, the best entry",
    "ETTh1, 96 steps": "0.370, PatchTST",
    "ETTh1, 720 steps": "0.447, PatchTST",
}


def sections(results: dict[str, Results]) -> dict[str, str]:
    peers, timing, scale = (results.pop(part, {}) for part in ("peers", "timing", "scale"))
    rows = {name: row for part in results.values() for name, row in part.items()}
    return {
        "accuracy": _accuracy(rows, peers),
        "coverage": _coverage(rows, peers),
        "timing": _costs(timing, scale),
    }


def _errors(scores: Results) -> str:
    return f"{scores['mse']:#.3g}" if "mse" in scores else f"{scores['smape']:.2f} / {scores['mase']:.3f}"


def _accuracy(rows: Results, peers: Results) -> str:
    header = ["Data", "`Forecaster`", "No reservoir", "Seasonal naive", "statsforecast", "Published"]
    lines = []
    for name, row in rows.items():
        theirs = f"{_errors(peers[name])}, {peers[name]['model']}" if name in peers else ""
        errors = [_errors(row[key]) if key in row else "" for key in ("ours", "no_reservoir", "naive")]
        lines.append([name, *errors, theirs, _PUBLISHED.get(name, "")])
    return record.table(header, lines)


def _coverage(rows: Results, peers: Results) -> str:
    def share(scores: Results | None) -> str:
        return f"{100 * scores['coverage']:.1f} %" if scores else ""

    lines = [[name, share(row["ours"]), share(peers.get(name))] for name, row in rows.items()]
    return record.table(["Data", "`Forecaster`", "statsforecast"], lines)


def _costs(timing: Results, scale: Results) -> str:
    rows = []
    if timing:
        ours, peer = timing["ours"], timing["peer"]["seconds"]
        remark = f"AutoETS takes {peer:.0f} s, or {peer / ours['seconds']:.0f} times as long"
        rows += [
            ["One series of 60 steps", f"{timing['cold']['seconds']:.1f} s", "", "From starting Python"],
            ["M3 monthly", *_cost(ours), remark],
        ]
    for runs in scale.values():
        for run in runs:
            work = f"{run['series']:,} series of {run['steps']:,} steps".replace(",", " ")
            rows.append([work, *_cost(run), f"The data itself takes {run['data_bytes'] / 1e6:.0f} MB"])
    return record.table(["Fit and forecast", "Time", "Peak memory added", "Remark"], rows)


def _cost(run: Results) -> list[str]:
    return [f"{run['seconds']:.1f} s", f"{run['added_bytes'] / 1e6:.0f} MB"]
