"""The progress bar of a long pass."""

from collections.abc import Iterator

from tqdm import tqdm

from torch_esn.auto.windows import Origins


class _Bar(tqdm):
    monitor_interval = 0  # No thread that outlives the pass.


def counted(origins: Origins, width: int, label: str) -> Iterator[Origins]:
    """`origins.chunks(width)`, with a bar on a terminal's standard error once the pass proves long."""
    with _Bar(desc=label, total=origins.size, unit=" windows", delay=0.5, leave=False, disable=None) as bar:
        for chunk in origins.chunks(width):
            yield chunk
            bar.update(chunk.size)
