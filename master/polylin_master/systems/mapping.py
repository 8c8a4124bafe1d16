"""Mapping the store's .npy files.

`np.load` keeps a descriptor open for each mapping, and parses headers in a way that is not safe in
threads on Python 3.11. The store writes every header itself, so its form is known.
"""

import ctypes
import math
import mmap
import os
import re
import weakref
from pathlib import Path

import numpy as np

from polylin_common import on_disk
from polylin_common.arrays import Array

_HEADER = re.compile(rb"{'descr': '(.+)', 'fortran_order': False, 'shape': \((.*)\), } *\n")

_libc = ctypes.CDLL(None, use_errno=True)
_libc.mmap.restype = ctypes.c_ssize_t
_libc.mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_int64]
_libc.munmap.argtypes = [ctypes.c_ssize_t, ctypes.c_size_t]


def map_array(path: Path, copy_on_write: bool, memory: float = math.inf) -> Array:
    """Map a file, for as long as any view of the array lasts.

    A matrix that is larger than the master's `memory` counts as on disk.
    """
    with path.open("rb") as file:
        if not (header := _HEADER.search(file.read(256))):
            raise ValueError(f"{path.name} does not start as a stored array does")
        size = os.fstat(file.fileno()).st_size
        access = mmap.PROT_READ | mmap.PROT_WRITE * copy_on_write
        sharing = mmap.MAP_PRIVATE if copy_on_write else mmap.MAP_SHARED
        if (address := _libc.mmap(None, size, access, sharing, file.fileno(), 0)) == -1:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
        if size > memory and not copy_on_write:
            on_disk.register(address, size, file.fileno())
    mapped = (ctypes.c_char * size).from_address(address)
    weakref.finalize(mapped, _unmap, address, size).atexit = False
    view = memoryview(mapped) if copy_on_write else memoryview(mapped).toreadonly()
    shape = [int(each) for each in header[2].replace(b",", b" ").split()]
    return np.frombuffer(view, header[1].decode(), offset=header.end()).reshape(shape)


def _unmap(address: int, size: int) -> None:
    on_disk.unregister(address)
    _libc.munmap(address, size)
