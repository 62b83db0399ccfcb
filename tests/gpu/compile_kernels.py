"""Compile what the launchers launch for GPU targets, and print a JSON line about each binary.

    python tests/gpu/compile_kernels.py sm_80 gfx942:float32,bfloat16

After a colon come the dtypes of the Gram kernel's input; by default all four. The word "carry" there asks for
the kernels that take a carry matrix instead.
It runs in a process of its own, as Triton either interprets or compiles for the life of a process.
"""

import itertools
import json
import re
import subprocess
import sys
import tempfile
from types import SimpleNamespace

import step_cost
import torch
import triton
from triton.backends.compiler import GPUTarget

from torch_esn_kernels import self_check, shapes, sliced
from torch_esn_kernels import triton as backend
from torch_esn_kernels.triton import launch

# The trips of the loops in a step of 1000 units with a fan-in of 10, one channel and one lane.
STEP_TRIPS = {"for tile": 2, "while left": 2, "for index": 0, "for first": 0, "for channel": 0}


def launch_everything(gram_dtypes, has_int8_products):
    """Call each launcher on meta tensors, in every way that can lead to another binary."""
    for units, batch, dtype in itertools.product((1, 1024), (1, 16), self_check.TOLERANCES):
        operands = self_check.moved(self_check.example([units % 7] * units, batch, 1), "meta", dtype)
        backend.weight_gradient(*operands.arguments("weight_gradient"))
        for function, its_shapes in backend.SHAPES_OF.items():
            for shape in its_shapes:
                getattr(backend, function)(*operands.arguments(function), shape=shape)
        plain = operands.network._replace(activation="relu")
        backend.recurrence(plain, operands.input, operands.state, keep="final", starts=operands.lengths)
        for shape in shapes.SHAPES.values():
            backend.pooled_sums(*operands.arguments("pooled_sums"), shape=shape)
        circuit = self_check.circuit_example(
            [min(units, 9)] * (1 + batch % 2), batch, 1, batch == 1, "meta", dtype
        )
        for shape in (shapes.SINGLE, shapes.SPREAD):
            backend.run_circuit(*circuit, shape=shape)
        bank = self_check.moved(self_check.bank_example(1 + units // 64, batch, batch), "meta", dtype)
        backend.pooled_bank(*bank)
        backend.pooled_bank(*bank[:-1])
    gram = torch.empty(1001, 1001, dtype=torch.float64, device="meta")
    for name in gram_dtypes:
        x = torch.empty(5000, 1001, dtype=getattr(torch, name), device="meta")
        for float32_products in (False, True):
            backend.gram_update(gram, x, gram[0], None, float32_products)
        if has_int8_products:
            backend.sliced_update(gram, sliced.rounded(x, None), gram[0])


def launch_with_a_carry():
    for dtype in self_check.TOLERANCES:
        operands = self_check.moved(self_check.example([2] * 9, 1, 1).with_carry([2] * 9), "meta", dtype)
        for function, its_shapes in (backend.SHAPES_OF | {"pooled_sums": shapes.SHAPES.values()}).items():
            for shape in its_shapes:
                getattr(backend, function)(*operands.arguments(function), shape=shape)


def resources(binary):
    """Registers of a thread, and the bytes that it keeps in local memory, where spills go."""
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(binary.asm["cubin"])
        file.flush()
        usage = subprocess.check_output(
            [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True
        )
    registers, stack, local = map(int, re.search(r"REG:(\d+) STACK:(\d+).* LOCAL:(\d+)", usage).groups())
    return {"registers": registers, "spilled": stack + local}


def step_counts(binary):
    """The barriers of one open-loop step, and the instructions of all its warps."""
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(binary.asm["cubin"])
        file.flush()
        command = [triton.knobs.nvidia.nvdisasm.path, "-c", "-g", file.name]
        code = step_cost.parsed(subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL))
    barriers, with_two_long_rows = (
        step_cost.count(code, "for step", trips, r"\bBAR\b")
        for trips in (STEP_TRIPS, STEP_TRIPS | {"for index": 1, "for first": 1})
    )
    return {
        "step_barriers": barriers,
        "long_row_barriers": (with_two_long_rows - barriers) // 2,
        "step_instructions": binary.metadata.num_warps * step_cost.count(code, "for step", STEP_TRIPS),
    }


def emitted_lines(assembly, instruction):
    """The (file, line) of the source behind each occurrence of an instruction in PTX or AMDGCN."""
    files = dict(re.findall(r'\.file\s+(\d+)\s.*?(\w+\.py)"', assembly))
    found, place = set(), None
    for line in assembly.splitlines():
        if location := re.match(r"\s*\.loc\s+(\d+)\s+(\d+)", line):
            place = (files.get(location[1]), int(location[2]))
        elif re.match(rf"\s*({instruction})", line):
            found.add(place)
    return list(found)


def describe(binary, arguments):
    nvidia = "ptx" in binary.asm
    assembly = binary.asm["ptx" if nvidia else "amdgcn"]
    return {
        "target": re.search(r"sm_\d+" if nvidia else r"gfx\w+", assembly)[0],
        "kernel": binary.name,
        "lanes": arguments.get("LANES"),
        "types": sorted({str(value.dtype) for value in arguments.values() if torch.is_tensor(value)}),
        "shared": binary.metadata.shared,
        "tf32": bool(re.search(r"\.tf32|_xf32", assembly)),
        "int8_cores": bool(re.search(r"mma\S*\.s8\.s8|v_mfma_i32\w+_i8", assembly)),
        "read_only_loads": "ld.global.nc" in assembly,
        "barriers": emitted_lines(assembly, r"bar(rier)?(\.cta)?\.sync|s_barrier"),
        **(resources(binary) if nvidia else {}),
        **(
            step_counts(binary)
            if nvidia and (binary.name, arguments.get("LANES")) == ("_recurrence", 1)
            else {}
        ),
    }


def aim_at(name, device):
    """Triton asks its driver for nothing else until a kernel is really started."""
    nvidia = name.startswith("sm_")
    target = GPUTarget("cuda", int(name[3:]), 32) if nvidia else GPUTarget("hip", name, 64)
    triton.runtime.driver.set_active(
        SimpleNamespace(
            get_current_device=lambda: device,
            get_current_stream=lambda _: 0,
            get_current_target=lambda: target,
        )
    )
    torch.version.hip = None if nvidia else "any"


def main(requests):
    run, seen = triton.JITFunction.run, set()

    def compile_only(kernel, *, grid, warmup, **arguments):
        binary = run(kernel, grid=grid, warmup=True, **arguments)
        if binary.hash not in seen:
            seen.add(binary.hash)
            print(json.dumps(describe(binary, arguments)), flush=True)

    triton.JITFunction.run = compile_only
    launch.multiprocessors = shapes.multiprocessors = lambda device: 108
    for device, request in enumerate(requests):
        name, _, dtypes = request.partition(":")
        aim_at(name, device)
        if dtypes == "carry":
            launch_with_a_carry()
            continue
        launch_everything((dtypes or "float16,bfloat16,float32,float64").split(","), name != "sm_75")


if __name__ == "__main__":
    main(sys.argv[1:])
