"""What is timed, and the speed-up over the fastest peer that each piece of work must show."""

from typing import NamedTuple

import numpy as np

FAN_IN, RADIUS, LEAK, ALPHA, WASHOUT, FORGETTING = 10, 0.9, 0.3, 1e-4, 100, 0.9995
HORIZON = 50  # The steps of the forecast that ends a whole job.
AUTO_LIMIT = 1.5  # The most time for a fit with alpha="auto", as a multiple of one with a given alpha.
MOST_STOLEN = 0.05  # The share of the cores' time that a host may take before a timing counts as disturbed.

_RADIUS_PRODUCTS = 1400  # About the fewest sparse products with which we find a large matrix's radius.
_NAMES = {
    "rls": "RLS",
    "gradient": "Forward + backward",
    "step": "One call a step",
    "stream": "One call a step with a readout",
    "whole": "Build, fit and forecast",
}


class Work(NamedTuple):
    kind: str
    units: int
    steps: int
    target: float
    batch: int = 1
    in_order_target: float | None = None  # with the time split off
    blas_limit: float | None = None  # the most time allowed, as a multiple of a bare dsyrk's
    density: float | None = None  # in place of the fan-in
    rival: str | None = None  # the peer that the target names, if it is not simply the fastest

    @property
    def fill(self) -> float:
        return self.density or min(1, FAN_IN / self.units)

    @property
    def multiply_adds(self) -> float:
        """In the part of the work that has the most."""
        square, steps = self.units**2, self.batch * self.steps
        each = {"fit": 0.5, "rls": 1.5, "gradient": 2 * self.fill}.get(self.kind, self.fill)
        return each * square * (_RADIUS_PRODUCTS if self.kind == "build" else steps)

    @property
    def name(self) -> str:
        kind = _NAMES.get(self.kind, self.kind.capitalize())
        dense = f", {self.density:.0%} dense" if self.density else ""
        batch = f"{self.batch} × " if self.kind in ("run", "gradient") else ""
        return f"{kind}, {self.units} units{dense}" + (f", {batch}{self.steps} steps" if self.steps else "")

    def shortened(self) -> "Work":
        """A cheaper version, on which to choose among a library's configurations."""
        if self.kind == "whole":
            return self
        if self.kind in ("fit", "build"):
            return Work(self.kind, min(self.units, 1000), min(self.steps, 3000), 0)
        return self._replace(units=min(self.units, 2000), steps=self.steps // 10)

    def inputs(self) -> np.ndarray:
        return np.random.default_rng(0).uniform(-1, 1, (self.batch, self.steps, 1))

    def series(self, extra: int = 0) -> np.ndarray:
        """Two sines with no common period, and a little noise."""
        time = np.arange(self.steps + extra)[:, None]
        noise = np.random.default_rng(0).normal(0, 1e-3, time.shape)
        return 0.5 * np.sin(time / 5) + 0.3 * np.sin(time / 5 / np.sqrt(2)) + noise


MAIN = [
    Work("run", 1000, 500, 15, batch=64),
    Work("run", 1000, 20_000, 12, in_order_target=3),
    Work("run", 10_000, 2000, 4),
    Work("run", 100, 20_000, 3),
    Work("fit", 1000, 100_000, 3, blas_limit=1.5),
    Work("fit", 4000, 20_000, 1.6),
    Work("generate", 1000, 10_000, 2),
    Work("rls", 400, 3000, 2),
    Work("build", 10_000, 0, 4, rival="reservoirpy"),
    Work("gradient", 1000, 200, 10, batch=32),
    Work("step", 1000, 1000, 1, rival="reservoirpy"),
    Work("run", 1000, 500, 1, density=0.1),
    Work("run", 1000, 40, 1, batch=32, density=0.1),
    Work("run", 1000, 500, 1, density=1.0),
    Work("run", 1000, 40, 1, batch=32, density=1.0),
]

SHORT = [Work("stream", 1000, 1000, 1.5), Work("whole", 100, 300, 1)]

SCALING = [
    Work("run", units, steps, 0)
    for units, steps in [(1000, 10_000), (1000, 40_000), (1000, 160_000), (4000, 10_000), (16_000, 10_000)]
]


def neighbours(work: Work) -> list[Work]:
    """The same work a little smaller and a little larger, at sizes that divide nothing evenly."""
    return [
        work._replace(units=round(work.units * f), steps=round(work.steps / f), batch=round(work.batch * f))
        for f in (0.83, 1.21)
    ]
