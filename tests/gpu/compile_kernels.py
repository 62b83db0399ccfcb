"""Compile what the launchers launch for GPU targets, and print a JSON line about each binary.

    python tests/gpu/compile_kernels.py sm_80 gfx942:float32,bfloat16

After a colon come the dtypes of the Gram kernel's input; by default all four.
It runs in a process of its own, as Triton either interprets or compiles for the life of a process.
"""

import functools
import json
import re
import subprocess
import sys
import tempfile
from types import SimpleNamespace

import torch
import triton
from triton.backends.compiler import GPUTarget

from torch_esn_kernels import self_check, sliced
from torch_esn_kernels import triton as backend
from torch_esn_kernels.triton import launch

# (units, fan-in, batch): persistent with one lane and with eight, row-tiled with each, and dense.
SHAPES = [(100, 10, 1), (1000, 10, 4096), (50_000, 10, 1), (50_000, 10, 16), (700, 700, 3)]


@functools.cache
def operands_of(units, fan_in, batch, dtype):
    """Only sizes matter, so nothing is drawn for the batch."""
    example = self_check.moved(self_check.example([fan_in] * units, batch=1, steps=1), "meta", dtype)
    return self_check.Example(*example[:2], *(one.new_empty(batch, *one.shape[1:]) for one in example[2:]))


def launch_everything(gram_dtypes):
    """Call each launcher on meta tensors, in every way that can lead to another binary."""
    for shape in SHAPES:
        for dtype in (torch.float32, torch.float64):
            operands = operands_of(*shape, dtype)
            for function in self_check.RECURRENT:
                getattr(backend, function)(*operands.arguments(function))
            plain = operands.network._replace(activation="relu")
            backend.recurrence(plain, operands.input, operands.state, keep="final")
    gram = torch.empty(1001, 1001, dtype=torch.float64, device="meta")
    for name in gram_dtypes:
        x = torch.empty(5000, 1001, dtype=getattr(torch, name), device="meta")
        for float32_products in (False, True):
            backend.gram_update(gram, x, gram[0], None, float32_products)
        backend.sliced_update(gram, sliced.rounded(x, None), gram[0])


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

    triton.JITFunction.run, launch.multiprocessors = compile_only, lambda device: 108
    for device, request in enumerate(requests):
        name, _, dtypes = request.partition(":")
        aim_at(name, device)
        launch_everything((dtypes or "float16,bfloat16,float32,float64").split(","))


if __name__ == "__main__":
    main(sys.argv[1:])
