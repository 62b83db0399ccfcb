"""Repeating launches as a CUDA graph, so that Python makes each of them once."""

import threading
from collections.abc import Callable

import torch


class _Captures(threading.local):
    """For each stream, the side stream that captures for it, and its last graph.

    Keeping that graph lets the next one reuse its memory, where each would otherwise leave a pool behind.
    """

    def __init__(self) -> None:
        self.latest: dict[torch.cuda.Stream, tuple[torch.cuda.Stream, torch.cuda.CUDAGraph]] = {}


_captures = _Captures()


def repeat(work: Callable[[], None], times: int, device: torch.device) -> None:
    """Queue `work` so many times on the current stream. It must make the same launches at each call."""
    replay = _captured(work, device) if _can_capture(device) else work
    for _ in range(times):
        replay()


def _can_capture(device: torch.device) -> bool:
    """Within a caller's own capture, the launches simply join that graph."""
    return device.type == "cuda" and not torch.cuda.is_current_stream_capturing()


def _captured(work: Callable[[], None], device: torch.device) -> Callable[[], None]:
    # `torch.cuda.graph` would wait for the device and empty the allocator's cache.
    stream, graph = torch.cuda.current_stream(device), torch.cuda.CUDAGraph()
    side, last = _captures.latest.get(stream) or (torch.cuda.Stream(device), None)
    with torch.cuda.device(device), torch.cuda.stream(side):
        with torch.inference_mode(False):  # it makes tensors for the generator, which later captures change
            graph.capture_begin(pool=None if last is None else last.pool(), capture_error_mode="thread_local")
        try:
            work()
        finally:
            graph.capture_end()
    _captures.latest[stream] = side, graph
    return graph.replay
