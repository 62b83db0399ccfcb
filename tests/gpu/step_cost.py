"""What one pass of a kernel's time loop executes, counted in its machine code.

The count is an upper bound. It follows the costliest side of every branch, and includes the instructions
that a predicate turns off. Only the trips of the inner loops must be told.
"""

import linecache
import math
import re
from pathlib import Path
from typing import NamedTuple

KERNELS = Path(__file__).parents[2] / "kernels" / "torch_esn_kernels"


class Instruction(NamedTuple):
    text: str
    loop: str  # the first line of the innermost loop that its source is in
    targets: list  # where it may jump to


def parsed(listing):
    """The instructions in the output of `nvdisasm -c -g`."""
    found, labels, loop = [], {}, ""
    for line in listing.splitlines():
        if place := re.search(r'File "(.+?)", line (\d+)', line):
            loop = _loop_around(_source(place[1])[: int(place[2])])
        elif label := re.match(r"(\.L_\w+):", line):
            labels[label[1]] = len(found)
        elif instruction := re.match(r"\s*/\*\w+\*/\s+(.*)", line):
            text = instruction[1]
            found.append(
                (text, loop, re.findall(r"\.L_\w+", text) if re.search("BRA|BRX|CALL", text) else [])
            )
    return [Instruction(text, loop, [labels[name] for name in names]) for text, loop, names in found]


def _source(path):
    """A binary from Triton's cache names the checkout that first compiled it, which may be gone."""
    _, ours, name = path.rpartition(f"/{KERNELS.name}/")
    return linecache.getlines(str(KERNELS / name) if ours else path)


def count(code, time_loop, trips, pattern=""):
    """How often one warp executes an instruction that matches `pattern` in a pass of the time loop.

    Loops are named by the start of their first line. `trips` must name every loop inside `time_loop`.
    """
    loops = [(target, end) for end, one in enumerate(code) for target in one.targets if target < end]
    [(first, last)] = [loop for loop in loops if code[loop[1]].loop.startswith(time_loop)]
    inner = {}
    for start, end in loops:
        if first <= start and end < last:
            [inner[start, end]] = [n for name, n in trips.items() if code[end].loop.startswith(name)]

    def skips_idle_loops(index, target):
        return {n for (start, end), n in inner.items() if index < start and end < target} == {0}

    most = {first: 0}  # the costliest way to each instruction
    for index in range(first, last + 1):
        if index not in most:
            continue
        text, _, targets = code[index]
        runs = math.prod(n for (start, end), n in inner.items() if start <= index <= end)
        total = most[index] + runs * bool(re.search(pattern, text))
        ahead = [target for target in targets if target > index]
        always_jumps = ahead and (re.match("BRA `|BRX", text) or skips_idle_loops(index, ahead[0]))
        for following in ahead if always_jumps else [*ahead, index + 1]:
            most[following] = max(most.get(following, 0), total)
    return total


def _loop_around(lines):
    """The loop that holds, or starts at, the last of `lines`."""
    depth = math.inf
    for line in filter(str.strip, reversed(lines)):
        if (indent := len(line) - len(line.lstrip())) < depth:
            depth = indent
            if line.lstrip().startswith(("for ", "while ")):
                return line.strip()
    return ""
