"""The bytes of a file, on disk or unpacked in memory, read by position."""

import contextlib
import io
import os
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from parcg.errors import InputError

TRANSFER_LIMIT = 1 << 30  # bytes in one read or write; systems cut short or refuse those over 2 GiB


class Source:
    """`name` is what messages call it."""

    def __init__(self, name: str, file: Any) -> None:
        self.name, self.file, self.close = name, file, file.close
        self.size: int = file.seek(0, os.SEEK_END)

    @classmethod
    def open(cls, path: Path) -> "contextlib.closing[Source]":
        try:
            mode = path.stat().st_mode
            if not stat.S_ISREG(mode):
                kind = "a folder" if stat.S_ISDIR(mode) else "a pipe or a device"
                raise InputError(f"{path} is {kind}. Give the path of an ordinary file.")
            return contextlib.closing(cls(str(path), io.FileIO(path)))
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}. Check the path and its permissions.") from None

    def read_into(self, offset: int, buffer: memoryview) -> None:
        try:
            self.file.seek(offset)
            while len(buffer):
                if not (count := self.file.readinto(buffer[:TRANSFER_LIMIT])):
                    raise InputError(f"{self.name} became shorter while it was read. Wait until it is written.")
                buffer = buffer[count:]
        except OSError as error:
            raise InputError(f"Cannot read {self.name}: {error.strerror}.") from None

    def read(self, offset: int, count: int) -> bytes:
        """Fewer than `count` bytes where the file ends sooner."""
        buffer = bytearray(max(0, min(count, self.size - offset)))
        self.read_into(min(offset, self.size), memoryview(buffer))
        return bytes(buffer)

    def require(self, size: int) -> None:
        if size > self.size:
            raise InputError(
                f"{self.name} is cut off: its header calls for {size} bytes, but it has {self.size}. "
                "Copy or write it again."
            )

    def array(self, offset: int, dtype: np.dtype, count: int) -> np.ndarray:
        """In this machine's byte order."""
        self.require(offset + count * dtype.itemsize)
        values = np.empty(count, dtype.newbyteorder("="))
        self.read_into(offset, values.view(np.uint8).data)
        return values if dtype.isnative else values.byteswap(inplace=True)


@contextlib.contextmanager
def decoding(name: str, form: str) -> Iterator[None]:
    """Guard a library's decoder, which may answer damaged bytes with any exception at all."""
    try:
        yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"{name} is damaged, or too large for the memory of rank 0, which reads {form}.") from None
    except Exception as error:
        raise InputError(
            f"{name} is damaged or cut off: it cannot be read as {form} ({str(error) or type(error).__name__}). "
            "Copy or write it again."
        ) from None
