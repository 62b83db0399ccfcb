"""Choices that each device makes for itself, by timing the candidates once."""

import functools
import math
import os
import threading
import time
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager

import torch

# A rival must be this much quicker than the default, so that chance seldom decides between two runs.
_MARGIN = 1.15
_TIMED_DEVICES = ("cpu", "cuda")
_one_at_a_time = threading.RLock()


class Choice:
    """One decision among named ways of doing the same work.

    The environment variable `TORCH_ESN_<SUBJECT>` pins it to one of `options`, or with "default" to
    the caller's first candidate. Torch's deterministic mode pins it to the default too.

    Attributes:
        winners: What this process has chosen, by device and case.
    """

    def __init__(self, subject: str, options: Sequence[str]) -> None:
        self.subject, self.options = subject, tuple(options)
        self.variable = f"TORCH_ESN_{subject.upper()}"
        self.winners: dict[tuple[torch.device, Hashable], str] = {}
        self._pin: str | None = None

    def pick(
        self,
        device: torch.device,
        candidates: Sequence[str],
        run: Callable[[str], object],
        failure: Callable[[str], str | None],
        case: Hashable = None,
    ) -> str:
        """The quickest candidate that is right. Only the first call for a device and case waits.

        Args:
            device: Where the work runs.
            candidates: The options that can do this work, the default first. A pin to another is ignored.
            run: Does a small, typical piece of the work in the named way, and changes nothing.
            failure: Says why the named way cannot be trusted, or gives None if it can.
            case: Whatever else the answer depends on, such as a dtype and rounded sizes.
        """
        if self._current_pin() or len(candidates) == 1 or device.type not in _TIMED_DEVICES:
            return self.untimed(candidates)
        if (device, case) not in self.winners:
            if device.type == "cuda" and torch.cuda.is_current_stream_capturing():
                return candidates[0]  # Nothing runs during a capture, so nothing can be timed.
            with _one_at_a_time:
                if (device, case) not in self.winners:
                    self.winners[device, case] = self._contest(device, candidates, run, failure)
        return self.winners[device, case]

    def untimed(self, candidates: Sequence[str]) -> str:
        """The pinned candidate or else the default, for work that is not worth a timing."""
        pin = self._current_pin()
        return pin if pin is not None and pin in candidates else candidates[0]

    @contextmanager
    def pinned(self, name: str) -> Iterator[None]:
        """Pin the choice within a block, for all threads and whatever the environment says."""
        previous, self._pin = self._pin, self._checked(self.subject, name)
        try:
            yield
        finally:
            self._pin = previous

    def _current_pin(self) -> str | None:
        pin = self._pin or self._checked(self.variable, os.environ.get(self.variable) or "auto")
        if pin != "auto":
            return pin
        return "default" if torch.are_deterministic_algorithms_enabled() else None

    def _checked(self, source: str, name: str) -> str:
        allowed = ("auto", "default", *self.options)
        if name not in allowed:
            raise ValueError(f"{source} must be one of {allowed}, got {name!r}")
        return name

    def _contest(
        self,
        device: torch.device,
        candidates: Sequence[str],
        run: Callable[[str], object],
        failure: Callable[[str], str | None],
    ) -> str:
        times, faults = {}, {}
        for name in candidates:
            try:
                times[name] = seconds(functools.partial(run, name), device)
            except torch.OutOfMemoryError:
                raise  # says nothing about the candidate
            except Exception as cause:  # compilers and drivers raise all kinds
                faults[name] = f"{type(cause).__name__}: {cause}"
        for name in sorted(times, key=lambda name: times[name] * (1 if name == candidates[0] else _MARGIN)):
            if (fault := failure(name)) is None:
                if faults:
                    warnings.warn(f"{self._described(device, faults)}; using {name!r}", stacklevel=2)
                return name
            faults[name] = fault
        raise RuntimeError(self._described(device, faults))

    def _described(self, device: torch.device, faults: dict[str, str]) -> str:
        return "; ".join(f"{self.subject}={name!r} fails on {device} ({why})" for name, why in faults.items())


def seconds(work: Callable[[], object], device: torch.device, budget: float = 0.05) -> float:
    """The least time that `work` takes, in two to five runs after one that compiles and warms up."""

    def once() -> float:
        start = time.perf_counter()
        work()
        if device.type != "cpu":
            torch.accelerator.synchronize(device)
        return time.perf_counter() - start

    once()  # It also drains whatever the device had queued.
    least, spent = math.inf, 0.0
    for runs in range(1, 6):
        taken = once()
        least, spent = min(least, taken), spent + taken
        if runs >= 2 and spent > budget:
            break
    return least
