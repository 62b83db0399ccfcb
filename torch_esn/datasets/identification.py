"""The NARMA systems, the usual test of nonlinear system identification."""

import math
from typing import Literal

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torch_esn import _checks
from torch_esn.datasets.sampling import Pair, sample_task

_COEFFICIENTS = {10: (0.3, 0.05, 1.5, 0.1), 30: (0.2, 0.04, 1.5, 0.001)}
# Both plain systems grow without bound once they have passed this value.
_ESCAPED = 2.0
# An escape builds up within this many steps.
_RUN_UP = 200


def narma(
    steps: int,
    order: Literal[10, 30] = 10,
    *,
    bounded: bool = False,
    switch_every: int | None = None,
    on_divergence: Literal["redraw", "raise"] = "redraw",
    batch: int | None = None,
    seed: int | None = None,
    dtype: torch.dtype | None = None,
) -> tuple[Tensor, Tensor]:
    """Input u, uniform in [0, 0.5], and output d of a NARMA system of order m that starts at rest.

        d[t+1] = a d[t] + b d[t] (d[t] + ... + d[t-m+1]) + c u[t-m+1] u[t] + e

    (a, b, c, e) is (0.3, 0.05, 1.5, 0.1) for order 10 and (0.2, 0.04, 1.5, 0.001) for order 30. Row t holds
    u[t] and d[t], as in Jaeger (2003), so the target depends on earlier inputs only.

    Args:
        steps: Length of each sequence.
        order: 10 or 30.
        bounded: Wrap the right-hand side in tanh, which rules out divergence.
        switch_every: Redraw the four coefficients, each within 50 % of its value, at this interval: a test
            of online tracking. Needs `bounded=True`.
        on_divergence: A run of large inputs now and then sends the plain system to infinity. "redraw"
            replaces the 200 inputs before the escape with fresh ones: the equation still holds at every
            step, and the input is uniform except that it lacks those runs. "raise" raises `OverflowError`.
    """
    steps = _checks.integer("steps", steps)
    _checks.choice("order", _checks.integer("order", order), _COEFFICIENTS)
    _checks.choice("on_divergence", on_divergence, ("redraw", "raise"))
    bounded = _checks.flag("bounded", bounded)
    if switch_every is not None and not bounded:
        raise ValueError("switch_every needs bounded=True: with other coefficients the plain system diverges")
    # Running on past the end exposes an escape that has only begun.
    total = steps + _RUN_UP
    episode = total if switch_every is None else _checks.integer("switch_every", switch_every)

    def draw(random: Generator) -> Pair:
        rest = [0.0] * order
        u, d = rest + random.uniform(0, 0.5, total).tolist(), rest + [0.0] * (total + 1)
        spread = 0.0 if switch_every is None else 0.5
        factors = random.uniform(1 - spread, 1 + spread, (total // episode + 1, 4))
        coefficients = (factors * _COEFFICIENTS[order]).tolist()
        t: int = order
        while t < order + total:
            a, b, c, e = coefficients[(t + 1 - order) // episode]
            value = a * d[t] + b * d[t] * sum(d[t - order + 1 : t + 1]) + c * u[t - order + 1] * u[t] + e
            t += 1
            d[t] = math.tanh(value) if bounded else value
            if d[t] > _ESCAPED:
                if on_divergence == "raise":
                    raise OverflowError(
                        f"the NARMA-{order} series diverges at step {t - order}: "
                        "use bounded=True or on_divergence='redraw'"
                    )
                start = max(order, t - _RUN_UP)
                u[start:t] = random.uniform(0, 0.5, t - start).tolist()
                t = start
        return np.array(u[order : order + steps]), np.array(d[order : order + steps])

    return sample_task(draw, batch, seed, dtype)
