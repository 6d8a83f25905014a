"""Keeps the OpenDSS engine from reading freed memory."""

import ctypes
import sys


def pin_environment() -> None:
    """Gives the C library a copy of its environment array that is never freed. Call it before the engine loads.

    The engine keeps the array's address and reads it on each new thread's first call. Adding a variable to
    `os.environ` reallocates the array if the C library owns it, and that read then crashes the process.
    """
    if sys.platform != "linux":
        return
    libc = ctypes.CDLL(None)
    entries = ctypes.POINTER(ctypes.c_void_p).in_dll(libc, "environ")
    count = 0
    while entries and entries[count]:
        count += 1
    libc.calloc.restype = ctypes.c_void_p
    size = ctypes.sizeof(ctypes.c_void_p)
    if count and (copy := libc.calloc(count + 1, size)):
        ctypes.memmove(copy, entries, count * size)
        ctypes.c_void_p.in_dll(libc, "environ").value = copy
