"""Timing the contenders on one piece of work, in turn."""

import time
from collections import defaultdict
from typing import Any

from benchmarks.speed import report
from benchmarks.speed.contenders import BareFill, BareSyrk, Contender, Entries, Ours, SparseLoop
from benchmarks.speed.work import Work
from benchmarks.speed.worker import Worker, stolen, supports

_ROUNDS = 10
_SHORT = 0.5  # Seconds. A shorter call is timed right after an untimed one.
_NOISY = 0.1  # Seconds. One shorter timing cannot tell two configurations apart.
_PATIENCE = 8.0  # Seconds of timings after which a contender sits out the remaining rounds.
_BRIEF = 1.0  # Seconds of timings that even a peer far behind gets.
_RECYCLED = 16 << 20  # Bytes of a result from which torch_esn recycles memory.


def still_racing(row: report.Row, patience: float) -> list[str]:
    """The contenders to time in the next round."""
    times, rival = report.medians(row), report.rival(row)
    pace = times[rival] if rival else 0

    def goes_on(name: str, seconds: list[float]) -> bool:
        if len(seconds) >= (1 if name == report.FLOAT64 else 2) and sum(seconds) >= patience:
            return False
        # Only a peer near the front can set the ratio. But one timing may have met a slow spell.
        near = 1.25 if len(seconds) > 1 else 2
        return name not in report.OTHERS or min(seconds) <= near * pace or sum(seconds) < _BRIEF

    return [name for name in times if goes_on(name, row["results"][name]["seconds"])]


class Race:
    def __init__(self, device: str, quick: bool, rounds: int = _ROUNDS) -> None:
        self._device, self._quick, self._rounds = device, quick, 1 if quick else rounds
        self._workers: dict[type[Contender], Worker] = defaultdict(Worker)
        self._chosen: dict[tuple[str, Work], dict[str, Any]] = {}

    def close(self) -> None:
        for worker in self._workers.values():
            worker.close()

    def entries(self, work: Work, peers: dict[str, type[Contender]]) -> Entries:
        found: Entries = {report.OURS: (Ours, [{}]), report.FLOAT64: (Ours, [{"dtype": "float64"}])}
        if work.in_order_target:
            found[report.IN_ORDER] = (Ours, [{"split_time": False}])
        if work.kind in ("run", "gradient") and 4 * work.batch * work.steps * work.units >= _RECYCLED:
            found[report.FRESH] = (Ours, [{"memory": "fresh"}])
        if work.kind == "stream":
            found[report.TENSORS] = (Ours, [{"rows": "tensor"}])
        if work.kind == "fit":
            found |= {report.AUTO: (Ours, [{"alpha": "auto"}]), report.SYRK: (BareSyrk, [{}])}
        if work.kind == "run" and not self._quick:
            found |= {report.FILL: (BareFill, [{}]), report.LOOP: (SparseLoop, [{}])}
        for name, peer in peers.items():
            if supports(peer, work) and peer.configurations(work):
                found[name] = (peer, peer.configurations(work))
        return found

    def measure(self, work: Work, entries: Entries) -> report.Row:
        results: dict[str, dict[str, Any]] = {}
        start, stolen_before = time.perf_counter(), stolen()
        for name, (kind, configurations) in entries.items():
            try:
                results[name] = self._first(name, kind, work, self._best(name, kind, work, configurations))
            except RuntimeError as error:
                results[name] = {"failure": str(error)}
        row = {"work": work._asdict(), "results": results}
        for _ in range(self._rounds):
            for name in still_racing(row, 0 if self._quick else _PATIENCE):
                seconds = results[name]["seconds"]
                # Caches go cold while the others run, and a virtual machine gives free memory back.
                warm_up = min(seconds) < _SHORT
                seconds.append(self._ask(entries[name][0], "time_undisturbed", name, warm_up))
        for worker in self._workers.values():
            worker.forget()
        return row | {"stolen": (stolen() - stolen_before) / (time.perf_counter() - start)}

    def _best(self, name: str, kind: type[Contender], work: Work, configurations: list[dict]) -> dict:
        """The configuration that is quickest on a shorter version of the work."""
        if len(configurations) == 1:
            return configurations[0]
        trial, seconds, failure = work.shortened(), {}, None
        if self._chosen.get((name, trial)) in configurations:
            return self._chosen[name, trial]
        for index, options in enumerate(configurations):
            try:
                self._workers[kind].ask("prepare", name, kind, trial, self._device, options)
                seconds[index] = self._workers[kind].ask("time", name)
                if seconds[index] < kind.warm_up_below or index == 0:
                    seconds[index] = self._workers[kind].ask("time", name)
                for _ in range(min(_ROUNDS, int(_NOISY / seconds[index]))):
                    seconds[index] = min(seconds[index], self._workers[kind].ask("time", name))
            except RuntimeError as error:
                failure = error
        if not seconds:
            raise RuntimeError(failure)
        self._chosen[name, trial] = configurations[min(seconds, key=seconds.__getitem__)]
        return self._chosen[name, trial]

    def _first(self, name: str, kind: type[Contender], work: Work, options: dict) -> dict[str, Any]:
        self._workers[kind].ask("prepare", name, kind, work, self._device, options)
        seconds, peak = self._ask(kind, "inspect", name)
        if seconds < kind.warm_up_below:
            seconds, peak = self._ask(kind, "inspect", name)
        error = self._workers[kind].ask("error", name)
        return {"configuration": options, "seconds": [seconds], "peak_mb": peak, "error": error}

    def _ask(self, kind: type[Contender], *request: Any) -> Any:
        time.sleep(0 if self._quick else 0.06)  # until the last contender's threads have stopped spinning
        return self._workers[kind].ask(*request)
