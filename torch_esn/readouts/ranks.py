"""Collectives on tensors wherever they live."""

from collections.abc import Iterator
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


def _carried(tensor: Tensor, group: Any) -> Tensor:
    if not (dist.is_available() and dist.is_initialized()):
        raise RuntimeError(
            "all_reduce needs a process group: call torch.distributed.init_process_group first"
        )
    needs_gpu = tensor.is_cpu and "nccl" in dist.get_backend(group) and "gloo" not in dist.get_backend(group)
    return (tensor.cuda() if needs_gpu else tensor).contiguous()


def add_up(tensor: Tensor, group: Any) -> Tensor:
    """Replace `tensor` by its sum over the ranks."""
    carried = _carried(tensor, group)
    dist.all_reduce(carried, group=group)
    return tensor if carried is tensor else tensor.copy_(carried)


def exchange(numbers: list[int], device: torch.device, group: Any) -> list[list[int]]:
    """Every rank's numbers."""
    own = _carried(torch.tensor(numbers, device=device), group)
    gathered = [torch.empty_like(own) for _ in range(dist.get_world_size(group))]
    dist.all_gather(gathered, own, group=group)
    return [numbers.tolist() for numbers in gathered]


def each_rank(rows: Tensor, group: Any) -> Iterator[Tensor]:
    """Every rank's rows in turn, however many each has."""
    own = _carried(rows, group)
    for rank, (count,) in enumerate(exchange([len(rows)], rows.device, group)):
        if count:
            block = own if rank == dist.get_rank(group) else own.new_empty(count, rows.shape[1])
            dist.broadcast(block, group=group, group_src=rank)
            yield block.to(rows.device)
