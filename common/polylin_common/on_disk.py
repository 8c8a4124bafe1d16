"""Matrices that are larger than the master's memory, so that each reading goes to the disk.

Such a matrix is an ordinary array on a mapped file, and any code may use it. But what must be quick
asks `on_disk` first, plans as few readings as it can, and takes its rows with `read`.
"""

import os
from typing import Any

import numpy as np

from polylin_common.arrays import Array
from polylin_common.errors import StorageError

# For the address at which each such file is mapped: its size, and an open descriptor.
_files: dict[int, tuple[int, int]] = {}


def register(address: int, size: int, descriptor: int) -> None:
    _files[address] = size, os.dup(descriptor)


def unregister(address: int) -> None:
    if file := _files.pop(address, None):
        os.close(file[1])


def on_disk(matrix: Any) -> bool:
    """Return True for such a matrix, or any view of one."""
    return bool(_files) and _locate(matrix) is not None


def read(rows: Array, ahead: bool = False) -> Array:
    """Return some consecutive rows of a matrix. Those of a matrix on disk come in one request.

    A mapping would fetch them a few pages at a time, and fetch pages around them as well. With
    `ahead`, the disk starts on as many further rows.
    """
    if not (_files and rows.flags.c_contiguous and (place := _locate(rows))):
        return rows
    (descriptor, offset), copy = place, np.empty(rows.shape, rows.dtype)
    unread = copy.reshape(-1).view(np.uint8).data
    try:
        while unread:
            if not (count := os.preadv(descriptor, [unread], offset)):
                raise StorageError("the master cannot read the matrix: its file is cut short")
            unread, offset = unread[count:], offset + count
        if ahead and copy.size and hasattr(os, "posix_fadvise"):
            os.posix_fadvise(descriptor, offset, copy.nbytes, os.POSIX_FADV_WILLNEED)
    except OSError as error:
        raise StorageError(f"the master cannot read the matrix: {error.strerror}") from None
    return copy


def _locate(array: Any) -> tuple[int, int] | None:
    """Return the descriptor of the array's file, and the offset of its first entry."""
    if isinstance(array, np.ndarray):
        address = array.ctypes.data
        for start, (size, descriptor) in list(_files.items()):
            if start <= address < start + size:
                return descriptor, address - start
    return None
