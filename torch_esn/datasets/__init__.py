"""Benchmark tasks and series.

Every generator is called as `name(steps, ..., batch=None, seed=None, dtype=None)` and gives CPU tensors of
shape `(steps, channels)`, or `(batch, steps, channels)` with `batch`. Tasks give `(input, target)`, aligned
step by step; autonomous systems give one series. A seed fixes the data; without one, `torch.manual_seed`
does. Values are computed in float64 and then rounded to `dtype`, which defaults to torch's.
"""

from torch_esn.datasets.fields import kuramoto_sivashinsky
from torch_esn.datasets.identification import narma
from torch_esn.datasets.systems import henon, lorenz, mackey_glass, rossler, sine
from torch_esn.datasets.tasks import delay_line, switch, timer, tunable_sine

__all__ = [
    "delay_line",
    "henon",
    "kuramoto_sivashinsky",
    "lorenz",
    "mackey_glass",
    "narma",
    "rossler",
    "sine",
    "switch",
    "timer",
    "tunable_sine",
]
