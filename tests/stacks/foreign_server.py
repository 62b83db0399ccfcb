"""Serves calls of the C++ extension in another Python, which has no torch. See `foreign.py`."""

import ctypes
import importlib.util
import io
import math
import pickle
import sys


class Tensor:
    """As much of a tensor as the extension asks for."""

    def __init__(self, address, shape, strides):
        self.data_ptr = lambda: address
        self.numel = lambda: math.prod(shape)
        self.stride = lambda: strides


class Server:
    def __init__(self, library):
        spec = importlib.util.spec_from_file_location("_native", library)
        self.native = importlib.util.module_from_spec(spec)
        self.handles = []  # each with its arguments and their memory, which it may point into

    def call(self, name, pickled, contents, handle):
        """The result or the exception, the number of a new handle, and the memory that has changed."""
        memory = {} if handle is None else self.handles[handle][2]
        for key, content in contents.items():
            ctypes.memmove(memory.setdefault(key, (ctypes.c_char * len(content))()), content, len(content))

        def revive(description):
            if isinstance(description, str):
                return self.handles[handle][0] if description == "handle" else None
            key, offset, shape, strides = description
            return Tensor(key and ctypes.addressof(memory[key]) + offset, shape, strides)

        unpickler = pickle.Unpickler(io.BytesIO(pickled))
        unpickler.persistent_load = revive
        arguments, number = unpickler.load(), None
        try:
            result = getattr(self.native, name)(*arguments)
        except Exception as error:
            result = error
        if type(result).__name__ == "PyCapsule":
            self.handles.append((result, arguments, memory))
            result, number = None, len(self.handles) - 1
        return result, number, {key: memory[key].raw for key in contents if memory[key].raw != contents[key]}


if __name__ == "__main__":
    server = Server(sys.argv[1])
    while sys.stdin.buffer.peek(1):
        pickle.dump(server.call(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
        sys.stdout.buffer.flush()
