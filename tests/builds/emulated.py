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


def _pointer_offsets(kind):
    for name, field_kind in kind._fields_:
        offset = getattr(kind, name).offset
        if field_kind is ctypes.c_void_p:
            yield offset
        elif issubclass(field_kind, ctypes.Structure):
            yield from (offset + inner for inner in _pointer_offsets(field_kind))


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
            for offset in () if isinstance(buffer, np.ndarray) else _pointer_offsets(type(buffer)):
                (address,) = WORD.unpack_from(self.image, start + offset)
                translated = self.translate(address)
                WORD.pack_into(self.image, start + offset, translated)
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


class EmulatedLibrary:
    """`command` starts the driver. Each process that makes calls starts its own."""

    def __init__(self, command):
        self._command, self._drivers = command, {}

    def __getattr__(self, name):
        return partial(self._call, name)

    def _driver(self):
        if os.getpid() not in self._drivers:
            process = subprocess.Popen(self._command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
            (base,) = WORD.unpack(process.stdout.read(WORD.size))
            self._drivers[os.getpid()] = process, base, threading.Lock()
        return self._drivers[os.getpid()]

    def _call(self, name, *arguments):
        process, base, lock = self._driver()
        arena = _Arena(base, inspect.currentframe().f_back)
        reals = [a.value for a in arguments if isinstance(a, ctypes.c_double)]
        integers = [arena.as_integer(a) for a in arguments if not isinstance(a, ctypes.c_double)]
        integers += [0] * (16 - len(integers))
        reals += [0] * (8 - len(reals))
        with lock:
            process.stdin.write(CALL.pack(name.encode(), len(arena.image), *integers, *reals))
            process.stdin.write(arena.image)
            process.stdin.flush()
            reply = process.stdout.read(WORD.size + len(arena.image))
        if len(reply) < WORD.size + len(arena.image):
            raise RuntimeError(f"the driver ended with status {process.wait()} in {name}")
        arena.copy_back(reply[WORD.size :])
        return WORD.unpack_from(reply)[0]
