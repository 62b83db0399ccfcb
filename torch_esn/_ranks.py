"""All that passes between the processes of a distributed fit, which succeed or fail together."""

import json
import math
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from types import TracebackType
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from typing_extensions import Self

_WORKING, _WAITING, _FAILED = range(3)
_HOST = torch.device("cpu")
_REPORT_BYTES = 256
_SECONDS_BETWEEN_REPORTS = 0.5
_SECONDS_AFTER_INTERRUPT = 1.0


class Ranks:
    """A process group, or this process alone. As a context, it tells the others of any error inside it.

    Ranks report in rounds, each one small gather: now and then while they work, and round after round
    once they wait. So news of a failure spreads at once, and a rank with little data never sits in one
    collective until the group's timeout. Every other collective follows a round in which all were waiting.

    Args:
        distributed: False, True for the default group, or a group.
        device: That of the model.
    """

    def __init__(self, distributed: Any = False, device: torch.device | None = None) -> None:
        self.group = _group(distributed)
        self.joined = self.group is not None
        self.rank, self.size = (
            (dist.get_rank(self.group), dist.get_world_size(self.group)) if self.joined else (0, 1)
        )
        self._device = device
        self._round: tuple[Any, list[Tensor]] | None = None
        self._reported = time.monotonic()
        self._in_step = self.joined  # Whether the others' next collective is a round.

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if error is None or not self._in_step:
            return
        deadline = time.monotonic() + (math.inf if isinstance(error, Exception) else _SECONDS_AFTER_INTERRUPT)
        with suppress(RuntimeError):  # Another rank has failed too, and all know it.
            if self._round is not None:
                self._end_round(deadline)
            self._begin_round(_FAILED, f"{type(error).__name__}: {error}")
            self._end_round(deadline)

    def keep_in_touch(self) -> None:
        """Raise if another rank has failed. Call it often; it never waits for the others."""
        if self._round is not None:
            self._end_round(deadline=0)
        elif self.joined and time.monotonic() - self._reported > _SECONDS_BETWEEN_REPORTS:
            self._begin_round(_WORKING)

    def meet(self) -> None:
        """Wait until every rank is here, or raise if one has failed."""
        while self.joined:
            if self._round is None:
                self._begin_round(_WAITING)
            if self._end_round(math.inf):
                return

    def together(self, collective: Callable[[Any], Any]) -> Any:
        """Meet, then call `collective(group)`. A process that is alone does neither."""
        if not self.joined:
            return None
        self.meet()
        self._in_step = False
        result = collective(self.group)
        self._in_step = True
        return result

    def gather(self, value: Any) -> list[Any]:
        """Every rank's JSON value."""
        return self.together(lambda group: exchange(value, self._device, group)) or [value]

    def _begin_round(self, status: int, message: str = "") -> None:
        report = bytes([status]) + message.encode(errors="replace")
        self._round = _post(report[:_REPORT_BYTES].ljust(_REPORT_BYTES), self._device, self.group)

    def _end_round(self, deadline: float) -> bool:
        """Whether the round ended in time with every rank waiting."""
        assert self._round is not None
        (work, reports), pause = self._round, 1e-4
        while not work.is_completed():  # Unlike `wait`, this hears Ctrl-C.
            if time.monotonic() > deadline:
                return False
            time.sleep(pause := min(2 * pause, 0.01))
        self._round, self._reported, self._in_step = None, time.monotonic(), False
        try:
            work.wait()
        except RuntimeError as error:
            raise RuntimeError(f"another rank of the fit has died or stopped answering: {error}") from error
        table = torch.stack(reports).cpu().numpy()
        for rank in np.flatnonzero(table[:, 0] == _FAILED)[:1]:
            message = table[rank, 1:].tobytes().decode(errors="ignore").rstrip()
            raise RuntimeError(f"the fit failed on rank {rank}: {message}")
        self._in_step = True
        return bool((table[:, 0] == _WAITING).all())


def exchange(value: Any, device: torch.device | None, group: Any) -> list[Any]:
    """Every rank's JSON value. `device` carries it if the CPU cannot."""
    text = json.dumps(value).encode()
    longest = torch.tensor([len(text)], device=_carrier(group, _HOST, device))
    dist.all_reduce(longest, dist.ReduceOp.MAX, group)
    work, texts = _post(text.ljust(int(longest)), device, group)
    work.wait()
    return [json.loads(each.cpu().numpy().tobytes()) for each in texts]


def add_up(tensor: Tensor, group: Any) -> Tensor:
    """Replace `tensor` by its sum over the ranks."""
    carried = tensor.to(_carrier(group, tensor.device, _HOST)).contiguous()
    dist.all_reduce(carried, group=group)
    return tensor if carried is tensor else tensor.copy_(carried)


def each_rank(rows: Tensor, group: Any) -> Iterator[Tensor]:
    """Every rank's rows in turn, however many each has."""
    own = rows.to(_carrier(group, rows.device, _HOST)).contiguous()
    for rank, count in enumerate(exchange(len(rows), rows.device, group)):
        if count:
            block = own if rank == dist.get_rank(group) else own.new_empty(count, rows.shape[1])
            dist.broadcast(block, group=group, group_src=rank)
            yield block.to(rows.device)


def _post(data: bytes, device: torch.device | None, group: Any) -> tuple[Any, list[Tensor]]:
    own = torch.from_numpy(np.frombuffer(data, np.uint8).copy()).to(_carrier(group, _HOST, device))
    gathered = [torch.empty_like(own) for _ in range(dist.get_world_size(group))]
    return dist.all_gather(gathered, own, group, async_op=True), gathered


def _carrier(group: Any, *preferred: torch.device | None) -> torch.device:
    """The first of the `preferred` devices whose tensors the group takes, or else one that it does."""
    if not (dist.is_available() and dist.is_initialized()):
        raise RuntimeError(
            "all_reduce needs a process group: call torch.distributed.init_process_group first"
        )
    # After a bare init_process_group(), get_backend says "undefined". This gives, say, "cuda:nccl".
    kinds = [entry.partition(":")[0] for entry in dist.get_backend_config(group).split(",")]
    return next((device for device in preferred if device and device.type in kinds), torch.device(kinds[0]))


def _group(distributed: Any) -> Any:
    if distributed is False:
        return None
    if distributed is True:
        if not (dist.is_available() and dist.is_initialized()):
            raise RuntimeError(
                "distributed=True needs torch.distributed.init_process_group() to be called first"
            )
        return dist.group.WORLD
    if not (dist.is_available() and isinstance(distributed, dist.ProcessGroup)):
        raise TypeError(
            f"distributed must be True, False or a process group that this rank is in, got {distributed!r}"
        )
    return distributed
