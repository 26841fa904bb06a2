"""Open the files that users give, and write files that are never left half done."""

import io
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import chardet
import h5py
import numpy as np

from jcoldice.errors import InputError

PARTIAL = ".partial"
_ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"


def open_input(path: Path) -> BinaryIO:
    try:
        if path.is_dir():
            raise InputError(f"{path}: this is a folder; name a file in it")
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: this is a pipe or a device; save its content to a file first")
        return path.open("rb")
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; check the path") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path and its permissions") from None


def read_text(path: Path, limit: int) -> str:
    """The text of a file of at most `limit` bytes, in whichever encoding and line ends it was saved."""
    with open_input(path) as file:
        data = file.read(limit + 1)
    if len(data) > limit:
        raise InputError(
            f"{path}: larger than the limit of {limit / 2**20:g} MiB for such a file; is it the right one?"
        )
    if data.startswith((b"\x1f\x8b", b"PK\x03\x04")):
        raise InputError(f"{path}: this is a compressed file or a workbook; unpack it, or save it as plain text")
    encoding = chardet.detect(data, max_bytes=limit, include_encodings=_ENCODINGS)["encoding"]
    text = data.decode(encoding or "cp1252", errors="replace").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file; is it the right one?")
    return text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_noise(path: Path) -> np.ndarray:
    """A square or cube of real numbers in a .npy file, mapped into memory and not yet read."""
    open_input(path).close()
    try:
        noise = np.lib.format.open_memmap(path, "r")
    except (ValueError, OSError, EOFError):
        raise InputError(f"{path}: this is not a whole .npy file; save the noise with numpy.save") from None
    if noise.dtype.kind != "f" or noise.ndim not in (2, 3) or len(set(noise.shape)) > 1 or len(noise) < 6:
        raise InputError(
            f"{path}: the noise must be a square or a cube of floats, 6 or more a side, not {noise.dtype} {noise.shape}"
        )
    return noise if noise.dtype.isnative else noise.astype(float)


def is_stored(dataset: h5py.Dataset) -> bool:
    """Whether the file holds all that a dataset's shape claims; HDF5 would make up zeros for the rest."""
    if dataset.chunks is None:
        return dataset.id.get_storage_size() >= dataset.size * dataset.id.get_type().get_size()
    return dataset.id.get_num_chunks() >= math.prod(
        -(-n // c) for n, c in zip(dataset.shape, dataset.chunks, strict=True)
    )


class _PatientFile(io.FileIO):
    """A file that only records a failed write, because HDF5 cannot close a file that has refused one."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = view = memoryview(data).cast("B")
        try:
            while rest and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0


@contextmanager
def written_atomically(path: Path) -> Iterator[io.FileIO]:
    """A file that takes the name `path` only once it is whole and on the disk."""
    partial = path.with_name(f".{path.name}{PARTIAL}")
    try:
        with _PatientFile(partial, "w+") as file:
            try:
                yield file
            finally:
                if file.failure is not None:
                    raise OSError(file.failure.errno, file.failure.strerror, str(path))
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
