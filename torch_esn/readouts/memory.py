"""How much memory a device can still give."""

import math
import os
from contextlib import suppress
from pathlib import Path

import torch

_UNCHECKED_BYTES = 2**26
# Per cgroup version: its folder, the files of its limit and its use, and the page cache it can drop.
_CGROUPS = {
    "": ("", "memory.max", "memory.current", "inactive_file"),
    "memory": ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def require(size: int, device: torch.device, what: str, remedies: str) -> None:
    """Raise MemoryError now, rather than have the process killed once the pages are touched."""
    if size > _UNCHECKED_BYTES and size > (free := available(device)):
        raise MemoryError(
            f"{what} needs {size / 1e9:,.1f} GB on {device}, but {free / 1e9:,.1f} GB are free. {remedies}"
        )


def available(device: torch.device) -> float:
    """Free bytes, or infinity where that is unknown."""
    if device.type == "cpu":
        return host_available(Path("/"))
    if device.type == "cuda" and torch.cuda.is_available():
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return math.inf


def host_available(root: Path) -> float:
    """The least that the machine and each control group around this process have left."""
    free = [math.inf]
    with suppress(AttributeError, OSError, ValueError):
        free.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, KeyError):
        free.append(1024 * _table(root / "proc/meminfo")["MemAvailable:"])
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controller, path = line.split(":", 2)
            if controller not in _CGROUPS:
                continue
            mount, limit, usage, cache = _CGROUPS[controller]
            group = Path(path.lstrip("/"))
            for level in (group, *group.parents):
                folder = root / "sys/fs/cgroup" / mount / level
                with suppress(OSError, ValueError):  # No such level, or a limit of "max".
                    left = int((folder / limit).read_text()) - int((folder / usage).read_text())
                    free.append(left + _table(folder / "memory.stat").get(cache, 0))
    return min(free)


def _table(path: Path) -> dict[str, int]:
    return {name: int(value) for name, value, *_ in map(str.split, path.read_text().splitlines())}
