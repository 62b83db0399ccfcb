"""Time the work in which a call's fixed costs count most, beside the peers. Linux only.

python -m benchmarks.speed.short
"""

from contextlib import closing

from benchmarks import harness, record
from benchmarks.speed import report
from benchmarks.speed.peers import PEERS
from benchmarks.speed.race import Race
from benchmarks.speed.work import SHORT, Work

_ROUNDS = 100  # A timing of milliseconds meets one spell of a noisy host, so it takes many.


def measure() -> harness.Results:
    with closing(Race("cpu", quick=False, rounds=_ROUNDS)) as race:
        rows = [race.measure(work, race.entries(work, PEERS)) for work in SHORT]
    print(*map(report.details, rows), sep="\n")
    return {"rows": rows, "machine": record.described(record.environment(*report.PACKAGES))}


def sections(stored: dict[str, harness.Results]) -> dict[str, str]:
    rows, lines = stored["short"]["rows"], []
    for row in rows:
        work, times = Work(**row["work"]), report.medians(row)
        pace = times[str(report.rival(row))]
        for name in sorted(times, key=times.__getitem__):
            cells = (
                f"{1000 * times[name]:.1f}",
                f"{pace / times[name]:.2f}×",
                f"{row['results'][name]['error']:.2g}",
            )
            lines.append([work.name, name, *cells])
    table = record.table(["Work", "Contender", "Time, ms", "Speed-up over the fastest peer", "NRMSE"], lines)
    return {"short": f"{table}\n\n{stored['short']['machine']} {report.disturbance(rows)}"}


if __name__ == "__main__":
    harness.main("speed", __doc__, {"short": measure}, sections, report.PACKAGES, all_cores=["short"])
