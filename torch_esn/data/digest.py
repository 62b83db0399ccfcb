"""A running checksum of the data that a fit has read."""

import zlib

import torch
from torch import Tensor

from torch_esn.data.batch import Batch, Chunk

_MULTIPLIER = 0x5851F42D4C957F2D


class Digest:
    """Depends on values and their order alone. It is summed where the chunks are, so no device is awaited."""

    def __init__(self, dtype: torch.dtype, needed: bool) -> None:
        self._dtype, self._needed, self._outline = dtype, needed, 0
        self._values: Tensor | int = 0

    def add_batch(self, batch: Batch) -> None:
        """Take what a batch has beside its chunks: lengths, washout, and a classifier's labels."""
        for array in (batch.input.lengths, batch.washout, batch.labels, batch.label_weight):
            if self._needed and array is not None:
                self._outline = zlib.crc32(array.astype("<f8").tobytes(), self._outline)

    def add_chunk(self, chunk: Chunk) -> None:
        if not self._needed:
            return
        teacher = None if chunk.teacher is None else chunk.teacher.to(self._dtype)
        for tensor in (chunk.input.to(self._dtype), chunk.target, teacher, chunk.weight):
            if tensor is not None and tensor.numel():
                # NaN has many bit patterns. Integer sums wrap, and are the same in any order of adding.
                values = tensor.nan_to_num().to(torch.promote_types(tensor.dtype, torch.float32))
                words = values.flatten().clone(memory_format=torch.contiguous_format).view(torch.int32)
                odd = torch.arange(1, 2 * len(words), 2, device=words.device)
                self._values = self._values * _MULTIPLIER + (words * odd).sum()

    def __str__(self) -> str:
        return f"{self._outline:08x}{int(self._values) % 2**64:016x}"
