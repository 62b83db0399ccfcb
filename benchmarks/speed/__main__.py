"""Time torch_esn and its peers, interleaved, and check the speed targets. Linux only.

    python -m benchmarks.speed [--neighbours] [--only run fit] [--disturbed] [--device cuda] [--quick]

A run with all peers stores its results and, on the CPU, rewrites the tables and the chart in the docs. With
--only or --disturbed, it replaces those rows, and keeps the others if they are from the same set-up.
"""

import argparse
import os
from contextlib import closing

from benchmarks.speed import report
from benchmarks.speed.contenders import Entries, Ours, TorchContender, TorchRNN
from benchmarks.speed.peers import PEERS
from benchmarks.speed.race import Race
from benchmarks.speed.work import MAIN, SCALING, neighbours


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--neighbours", action="store_true", help="sizes just below and above the main ones")
    parser.add_argument("--only", nargs="+", choices=sorted({work.kind for work in MAIN}))
    parser.add_argument("--disturbed", action="store_true", help="only rows not yet stored on a quiet host")
    parser.add_argument("--peers", nargs="+", choices=list(PEERS), default=list(PEERS))
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--quick", action="store_true", help="tiny sizes and torch alone: a smoke test")
    options = parser.parse_args(arguments)
    for variable in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):  # they would hold BLAS to older kernels
        os.environ.pop(variable, None)

    works = [work for work in MAIN if work.kind in (options.only or [work.kind])]
    peers = {
        name: PEERS[name]
        for name in options.peers
        if options.device == "cpu" or issubclass(PEERS[name], TorchContender)
    }
    if options.quick:
        firsts = {work.kind: work for work in reversed(works)}.values()
        works, peers = [work._replace(units=30, steps=300, batch=1) for work in firsts], {"nn.RNN": TorchRNN}

    sizes, rows = "neighbours" if options.neighbours else "main", []
    stores = not options.quick and options.peers == list(PEERS)
    kept = report.undisturbed(sizes, options.device) if options.disturbed else set()
    with closing(Race(options.device, options.quick)) as race:
        for work in works:
            for sized in neighbours(work) if options.neighbours else [work]:
                if sized in kept:
                    continue
                entries = race.entries(sized, peers)
                if options.neighbours:
                    entries = report.narrowed(entries, work, options.device)
                rows.append(race.measure(sized, entries))
                print(report.details(rows[-1]), flush=True)
                if stores:
                    report.publish(sizes, options.device, rows)
        if stores and sizes == "main" and "run" in (options.only or ["run"]):
            alone: Entries = {report.OURS: (Ours, [{"memory": "fresh"}])}
            report.publish(sizes, options.device, [race.measure(w, alone) for w in SCALING if w not in kept])
    print(report.summary(rows))


if __name__ == "__main__":
    main()
