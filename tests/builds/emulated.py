"""Stand in for `ctypes.CDLL`, with the library loaded by driver.c under an emulator.

It knows no routine by name. Each pointer of a call is traced to the array or structure that the
calling Python code holds, and that memory is sent to the driver and copied back afterwards.
"""

import ctypes
import inspect
import os
import struct
import subprocess
import threading
from functools import partial

import numpy as np
from numpy.lib.array_utils import byte_bounds

CALL = struct.Struct("64s17q8d")  # `call` in driver.c
WORD = struct.Struct("q")
ALIGNMENT = 64


def _members(thing):
    if isinstance(thing, tuple | list):
        return list(thing)
    return list((thing if isinstance(thing, dict) else getattr(thing, "__dict__", {})).values())


def _buffers_in(thing, depth=3):
    if isinstance(thing, np.ndarray):
        while isinstance(thing.base, np.ndarray):
            thing = thing.base
        yield thing
    elif isinstance(thing, ctypes.Structure):
        yield thing
    elif depth and not inspect.ismodule(thing):
        for member in _members(thing):
            yield from _buffers_in(member, depth - 1)


def _bounds(buffer):
    if isinstance(buffer, np.ndarray):
        return byte_bounds(buffer)
    return ctypes.addressof(buffer), ctypes.addressof(buffer) + ctypes.sizeof(buffer)


def _owner(address, frame):
    """The array or structure at an address, among the variables of the calling functions."""
    while frame:
        for buffer in _buffers_in(dict(frame.f_locals)):
            low, high = _bounds(buffer)
            if low <= address < max(high, low + 1):
                return buffer
        frame = frame.f_back
    raise LookupError(f"no caller holds the memory at {address:#x}, so it may have been freed")


def _pointer_offsets(kind, start=0):
    """Where a ctypes type holds pointers."""
    if kind is ctypes.c_void_p:
        yield start
    elif issubclass(kind, ctypes.Structure):
        for name, member in kind._fields_:
            yield from _pointer_offsets(member, start + getattr(kind, name).offset)
    elif issubclass(kind, ctypes.Array):
        for n in range(kind._length_):
            yield from _pointer_offsets(kind._type_, start + n * ctypes.sizeof(kind._type_))


def _files_among(arguments):
    """Open files are passed to the kernel as descriptors, in structures' fields named `file`."""
    structures = (getattr(argument, "_obj", None) for argument in arguments)
    return [structure.file for structure in structures if hasattr(structure, "file")]


class _Arena:
    """A copy of all the memory that one call can reach, laid out for the driver's addresses."""

    def __init__(self, base, caller):
        self.base, self.caller = base, caller
        self.image, self.offsets = bytearray(), {}

    def place(self, buffer):
        """Return a buffer's offset in the arena, where it keeps its alignment."""
        low, high = _bounds(buffer)
        if (low, high) not in self.offsets:
            self.image += bytes((low - len(self.image)) % ALIGNMENT)
            start = self.offsets[low, high] = len(self.image)
            self.image += ctypes.string_at(low, high - low)
            for pointer in _pointer_offsets(type(buffer), start):
                translated = self.translate(*WORD.unpack_from(self.image, pointer))
                WORD.pack_into(self.image, pointer, translated)
        return self.offsets[low, high]

    def translate(self, address):
        if not address:
            return 0
        owner = _owner(address, self.caller)
        return self.base + self.place(owner) + address - _bounds(owner)[0]

    def as_integer(self, argument):
        if argument is None or isinstance(argument, ctypes.c_void_p):
            return self.translate(argument and argument.value)
        if hasattr(argument, "_obj"):  # from ctypes.byref
            return self.base + self.place(argument._obj)
        return getattr(argument, "value", argument)

    def copy_back(self, after):
        """Only the bytes that changed, as other threads may be writing beside them."""
        after = np.frombuffer(after, np.uint8)
        changed = after != np.frombuffer(self.image, np.uint8)
        for (low, high), start in self.offsets.items():
            own = np.frombuffer((ctypes.c_char * (high - low)).from_address(low), np.uint8)
            part = slice(start, start + high - low)
            np.copyto(own, after[part], where=changed[part])


class _Driver:
    """One running driver.c, which inherits the open `files`."""

    def __init__(self, command, files=()):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.process = subprocess.Popen(command, pass_fds=files, **pipes)
        (self.base,) = WORD.unpack(self.process.stdout.read(WORD.size))
        self.lock = threading.Lock()

    def call(self, name, arguments, caller):
        arena = _Arena(self.base, caller)
        reals = [a.value for a in arguments if isinstance(a, ctypes.c_double)]
        integers = [arena.as_integer(a) for a in arguments if not isinstance(a, ctypes.c_double)]
        integers += [0] * (16 - len(integers))
        reals += [0] * (8 - len(reals))
        request = CALL.pack(name.encode(), len(arena.image), *integers, *reals) + arena.image
        with self.lock:
            self.process.stdin.write(request)
            self.process.stdin.flush()
            reply = self.process.stdout.read(WORD.size + len(arena.image))
        if len(reply) < WORD.size + len(arena.image):
            raise RuntimeError(f"the driver ended with status {self.process.wait()} in {name}")
        arena.copy_back(reply[WORD.size :])
        return WORD.unpack_from(reply)[0]


class EmulatedLibrary:
    """`command` starts the driver. Each process that makes calls starts its own."""

    def __init__(self, command):
        self._command, self._drivers = command, {}

    def __getattr__(self, name):
        return partial(self._call, name)

    def _call(self, name, *arguments):
        caller = inspect.currentframe().f_back
        if files := _files_among(arguments):
            driver = _Driver(self._command, files)
            with driver.process:
                return driver.call(name, arguments, caller)
        if os.getpid() not in self._drivers:
            self._drivers[os.getpid()] = _Driver(self._command)
        return self._drivers[os.getpid()].call(name, arguments, caller)
