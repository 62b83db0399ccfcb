"""A process for each contender, so that no library's threads or memory get in another's way."""

import ctypes
import gc
import itertools
import multiprocessing
import os
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.speed.contenders import BareSyrk, Contender
from benchmarks.speed.work import HORIZON, MOST_STOLEN, WASHOUT, Work

Job = tuple[Callable[[], Any], Callable[[Any], float | None]]  # the timed call, and the error of its result

_PATIENCE = 120  # seconds
_RETRY_SECONDS = 3.0


class Worker:
    """Sets up jobs, and times them on request."""

    def __init__(self) -> None:
        self._process: Any = None

    def ask(self, *request: Any) -> Any:
        if self._process is None:
            self._pipe, theirs = multiprocessing.Pipe()
            self._process = multiprocessing.get_context("spawn").Process(target=_serve, args=(theirs,))
            self._process.start()
            theirs.close()
        self._pipe.send(request)
        if not self._pipe.poll(_PATIENCE):
            self.close()
            raise RuntimeError(f"took over {_PATIENCE} s")
        answer = self._pipe.recv()
        if isinstance(answer, Exception):
            raise answer
        return answer

    def forget(self) -> None:
        if self._process is not None:
            self.ask("forget")

    def close(self) -> None:
        if self._process is not None:
            self._pipe.close()
            self._process.join(3)
            self._process.kill()
            self._process = None


def supports(contender: type[Contender], work: Work) -> bool:
    return hasattr(
        contender, {"fit": "fitter", "whole": "fitter", "stream": "stepper"}.get(work.kind, work.kind)
    )


def _job(contender: Any, work: Work) -> Job:
    if isinstance(contender, BareSyrk):
        return contender.bare(), lambda _: None
    if work.kind in ("run", "gradient", "step"):
        return getattr(contender, work.kind)(), lambda _: None
    if work.kind == "build":
        return contender.build, lambda built: _radius_error(contender.orbit(built))
    series = work.series(3201)
    if work.kind == "generate":
        model = contender.fitter(series[:3000], series[1:3001])()
        history, truth = series[3001:3101], series[3101:3201]
        return lambda: contender.generate(model, history, work.steps), lambda y: _nrmse(y[:100], truth)
    if work.kind == "stream":
        model, rest = contender.fitter(series[:3000], series[1:3001])(), series[3000:][: work.steps + 1]
        step, rows = contender.stepper(model, rest[:-1])
        return lambda: [step(row) for row in rows], lambda y: _nrmse(y[WASHOUT:], rest[1 + WASHOUT :])
    train, test = series[: work.steps + 1], series[work.steps :][:1001]
    if work.kind == "whole":
        return (
            lambda: contender.generate(contender.fitter(train[:-1], train[1:])(), train, HORIZON),
            lambda output: _nrmse(output, test[1 : 1 + HORIZON]),
        )
    learn = (contender.fitter if work.kind == "fit" else contender.rls)(train[:-1], train[1:])
    return learn, lambda model: _nrmse(contender.predict(model, test[:-1])[WASHOUT:], test[1 + WASHOUT :])


def _nrmse(output: Any, truth: np.ndarray) -> float:
    return float(np.sqrt(np.mean((np.asarray(output).reshape(truth.shape) - truth) ** 2) / truth.var()))


def _radius_error(orbit: Iterator[np.ndarray], steps: int = 4000) -> float:
    """By the growth of a vector over a long run, which is good to about 2e-4."""
    logs = [np.log(np.abs(vector).sum()) for vector in itertools.islice(orbit, steps // 2, steps)]
    return float(abs(np.expm1(np.polyfit(range(len(logs)), logs, 1)[0])))


def _memory(field: str) -> float:
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith(field))
    return int(line.split()[1]) / 1024


def stolen() -> float:
    """The seconds that a hypervisor has kept this machine's cores waiting, on average."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK") / (os.cpu_count() or 1)


class _Server:
    """The requests that a worker answers."""

    def __init__(self) -> None:
        self._jobs: dict[str, tuple[Contender, Job]] = {}
        self._result: Any = None

    def prepare(self, name: str, kind: type[Contender], work: Work, device: str, options: dict) -> None:
        contender = kind(work, device, **options)
        self._jobs[name] = contender, _job(contender, work)

    def time(self, name: str, keep: bool = False) -> float:
        contender, (call, _) = self._jobs[name]
        self._result = None
        if contender.options.get("memory") == "fresh":
            contender.release()
        start = time.perf_counter()
        self._result = call()
        contender.wait()
        seconds = time.perf_counter() - start
        if not keep:
            self._result = None
        return seconds

    def time_undisturbed(self, name: str, warm_up: bool) -> float:
        """`time`, taken again if the host gave the cores to others meanwhile."""
        deadline = time.perf_counter() + _RETRY_SECONDS
        if warm_up:
            self.time(name)
        while True:
            before = stolen()
            seconds = self.time(name)
            if stolen() - before <= MOST_STOLEN * seconds or time.perf_counter() > deadline:
                return seconds

    def inspect(self, name: str) -> tuple[float, float]:
        """The time and the peak memory of a call, whose result is kept for `error`."""
        self._result = None
        gc.collect()
        self._jobs[name][0].release()
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
        before = _memory("VmRSS")
        return self.time(name, keep=True), _memory("VmHWM") - before

    def error(self, name: str) -> float | None:
        result, self._result = self._result, None
        return self._jobs[name][1][1](result)

    def forget(self) -> None:
        self._jobs.clear()


def _serve(pipe: Any) -> None:
    warnings.simplefilter("ignore")
    server = _Server()
    while True:
        try:
            command, *arguments = pipe.recv()
        except EOFError:
            return
        try:
            answer = getattr(server, command)(*arguments)
        except Exception as failure:
            answer = RuntimeError(f"{type(failure).__name__}: {failure}"[:200])
        pipe.send(answer)
