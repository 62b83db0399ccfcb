"""A pytest plugin that puts an extension built for another system in the place of this one's.

TORCH_ESN_FOREIGN is the command that starts `foreign_server.py` in that system's Python, under an emulator.
Each call goes there with the memory of its tensors, so the tests and their references run here unchanged.
"""

import ctypes
import functools
import importlib.machinery
import importlib.util
import io
import os
import pickle
import shlex
import subprocess
import sys
import threading
import types
from dataclasses import dataclass
from pathlib import Path

import torch


@dataclass
class Handle:
    """An object that stays in the other Python, and the memory that it may point into."""

    number: int
    storages: dict


class Foreign(types.ModuleType):
    def __init__(self, name, command):
        super().__init__(name)
        self.__spec__ = importlib.machinery.ModuleSpec(name, None)
        # Under Wine, Python cannot start if its standard error is a file, so that is a pipe too.
        pipe = subprocess.PIPE
        self.process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe)
        threading.Thread(target=self.relay_errors, daemon=True).start()
        self.lock, self.calls = threading.Lock(), 0

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        return functools.partial(self.call, name)

    def relay_errors(self):
        while text := os.read(self.process.stderr.fileno(), 4096):
            os.write(2, text)

    def instruction_sets(self):
        """Only the one under test, which the extension must offer."""
        offered, wanted = self.call("instruction_sets"), os.environ["TORCH_ESN_INSTRUCTION_SET"]
        assert wanted in offered, offered
        return (wanted,)

    def steps(self, *arguments):
        """Declines, since DLPack's descriptions cannot travel. The step then takes the general way."""
        return False

    def distinct_columns(self, *arguments):
        """By the host's extension, since a generator cannot travel."""
        package = Path(importlib.util.find_spec("torch_esn_kernels.cpu").origin).parent
        spec = importlib.util.spec_from_file_location("_native", next(package.glob("_native.*")))
        settings, *rest = arguments
        return importlib.util.module_from_spec(spec).distinct_columns(("portable", *settings[1:]), *rest)

    def call(self, name, *arguments):
        handle = next((argument for argument in arguments if isinstance(argument, Handle)), None)
        storages = dict(handle.storages) if handle else {}

        def describe(value):
            if type(value).__name__ == "PyCapsule":  # torch's DLPack functions, which old releases lack too
                return "none"
            if not isinstance(value, torch.Tensor):
                return "handle" if isinstance(value, Handle) else None
            key = value.data_ptr() and value.untyped_storage().data_ptr()
            if key:
                storages[key] = value.untyped_storage()
            return key, value.data_ptr() - key, tuple(value.shape), value.stride()

        pickler = pickle.Pickler(pickled := io.BytesIO())
        pickler.persistent_id = describe
        pickler.dump(arguments)
        contents = {key: ctypes.string_at(key, storage.nbytes()) for key, storage in storages.items()}
        with self.lock:
            pickle.dump((name, pickled.getvalue(), contents, handle and handle.number), self.process.stdin)
            self.process.stdin.flush()
            result, number, changed = pickle.load(self.process.stdout)
            self.calls += 1
        for key, content in changed.items():
            ctypes.memmove(key, content, len(content))
        if isinstance(result, Exception):
            raise result
        return result if number is None else Handle(number, storages)


NATIVE = Foreign("torch_esn_kernels.cpu._native", shlex.split(os.environ["TORCH_ESN_FOREIGN"]))
assert "torch_esn_kernels" not in sys.modules, "this plugin must be loaded first"
sys.modules[NATIVE.__name__] = NATIVE


def pytest_terminal_summary(terminalreporter):
    terminalreporter.write_line(f"{NATIVE.calls} foreign calls, on {', '.join(NATIVE.instruction_sets())}")


def pytest_unconfigure():
    NATIVE.process.stdin.close()
    NATIVE.process.wait()
