"""What the Triton kernels must compile to. The targets are in two test files, which run side by side."""

import json
import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

from torch_esn_kernels import triton

TIME_LOOPS = {
    "_recurrence": "forward.py",
    "_adjoint": "backward.py",
    "_generate": "closed_loop.py",
    "_circuit": "circuit.py",
    "_pooled_sums": "pooled_sums.py",
    "_pooled_bank": "pooled_bank.py",
}
# The least that any of the targets offers a program.
SHARED_BYTES = 64 * 1024
# A third of the 17 200 that a step took when each tile summed its compressed rows across threads.
STEP_INSTRUCTIONS = 17_200 // 3


def barrier_line(name):
    lines = Path(triton.__file__).with_name(name).read_text().splitlines()
    return [name, 1 + [line.strip() for line in lines].index("tl.debug_barrier()")]


def assert_every_kernel_compiles(**targets):
    """The Gram kernel differs between dtypes in its loads alone: each target takes float32 and one other."""
    binaries = compiled(*(f"{target}:float32,{other}" for target, other in targets.items()))
    for target in targets:
        assert_sound(target, [binary for binary in binaries if binary["target"] == target])


def compiled(*requests):
    script = Path(__file__).with_name("compile_kernels.py")
    result = subprocess.run(
        [sys.executable, script, *requests],
        env=os.environ | {"TRITON_INTERPRET": "0"},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr[-3000:]
    return [json.loads(line) for line in result.stdout.splitlines()]


def assert_sound(target, binaries):
    # Sizes, options and activations must not call for further binaries, which this test would not see.
    expected = {"_recurrence": 4, "_adjoint": 4, "_generate": 2, "_weight_gradient": 2, "_gram": 4}
    expected |= {"_pooled_sums": 4, "_pooled_bank": 2, "_circuit": 2}
    expected |= {"_pack": 4} if target == "sm_75" else {"_pack": 4, "_gram_sliced": 1}
    assert Counter(binary["kernel"] for binary in binaries) == expected
    if target.startswith("sm_"):
        steps = {"torch.float32" in one["types"]: one for one in binaries if "step_barriers" in one}
        assert [step["step_barriers"] for step in steps.values()] == [1, 1]
        assert all(step["long_row_barriers"] in (2, 3) for step in steps.values())  # by Triton's release
        assert 1000 < steps[True]["step_instructions"] <= STEP_INSTRUCTIONS
    assert_each_is_sound(target, binaries)


def assert_each_is_sound(target, binaries):
    for binary in binaries:
        assert binary["shared"] <= SHARED_BYTES, binary
        assert not binary["tf32"], binary
        assert binary["int8_cores"] == (binary["kernel"] == "_gram_sliced"), binary
        if target.startswith("sm_"):
            assert binary["spilled"] == 0, binary
        if binary["kernel"] in TIME_LOOPS:
            assert barrier_line(TIME_LOOPS[binary["kernel"]]) in binary["barriers"], binary
            assert not binary["read_only_loads"], binary  # their cache would not see the last step
