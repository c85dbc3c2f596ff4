"""The variables in a MAT-file of version 7 or older.

SciPy reads version 4. Its reader of the later versions allocates whatever a header claims, loses
the names of objects such as a `string`, and fails on much of the text that is not ASCII.
"""

import dataclasses
import functools
import io
import math
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from jdkf import _files
from jdkf.scenarios.checks import MOST

SAVE = "Save it with save(filename, '-v7')."
FOREIGN = {
    b"MATLAB 7.3": "a version 7.3 file",
    b"# Created by Octave": "in Octave's text format",
    b"# name:": "in Octave's text format",
    b"Octave-1-": "in Octave's binary format",
    b"\x89HDF": "an HDF5 file",
    b"\x1f\x8b": "compressed with gzip",
}
TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
TYPES |= {16: "u1", 17: "u2", 18: "u4"}
UINT16, MATRIX, COMPRESSED, UTF8 = 4, 14, 15, 16
CELL, CHAR, SPARSE, OPAQUE = 1, 4, 5, 17
OTHER_CLASSES = {2: "struct", 3: "object", 16: "function_handle"}
COMPLEX, LOGICAL = 0x800, 0x200
HEAD_BYTES = 1024


@dataclasses.dataclass
class Text:
    """A char array. A row is `bytes` if the file does not say how it is encoded."""

    rows: list[str | bytes]


@dataclasses.dataclass
class Other:
    """A value of a class that is not read."""

    kind: str


class TooLargeError(ValueError):
    pass


def variables(content: bytes) -> dict[str, Callable[[], Any]]:
    """For each name, a function that unpacks the variable, so that the others cost nothing.

    It returns an array, a sparse array, a list for a cell array, `Text` or `Other`.
    """
    for start, what in FOREIGN.items():
        if content.startswith(start):
            raise ValueError(f"It is {what}. {SAVE}")
    if content[:4] and 0 in content[:4]:
        return _guarded(_version_4, content)
    if content[126:128] not in (b"IM", b"MI") or content[124:126] not in (b"\0\1", b"\1\0"):
        raise ValueError(f"It is not a binary MATLAB file, or it is cut off. {SAVE}")
    return _guarded(_Reader("<" if content[126:128] == b"IM" else ">").index, content)


def _guarded(read: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return read(*arguments)
    except TooLargeError:
        raise
    except Exception as error:  # Damage shows as errors of many types.
        raise ValueError(
            f"It is not a whole MATLAB file ({str(error) or 'it is cut off'})."
        ) from None


def _version_4(content: bytes) -> dict[str, Callable[[], Any]]:
    def plain(value: Any) -> Any:
        text = value.dtype.kind == "U"
        return Text([row.encode("latin-1") for row in value.ravel()]) if text else value

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        loaded = scipy.io.loadmat(io.BytesIO(content), spmatrix=False)
    return {name: functools.partial(plain, value) for name, value in loaded.items()}


class _Reader:
    def __init__(self, order: str) -> None:
        self.order, self.unpacked, self.entries = order, 0, 0

    def index(self, content: bytes) -> dict[str, Callable[[], Any]]:
        found: dict[str, Callable[[], Any]] = {}
        for kind, data in self.elements(memoryview(content)[128:]):
            if kind not in (MATRIX, COMPRESSED):
                raise ValueError("it holds something other than variables")
            head = data
            if kind == COMPRESSED:
                head = memoryview(zlib.decompressobj().decompress(data, HEAD_BYTES))[8:]
            name = self.header(self.elements(head))[2]
            if name in found:
                raise ValueError(f"it holds {name} twice")
            # MATLAB keeps the insides of its objects in a variable without a name.
            if name:
                found[name] = functools.partial(_guarded, self.variable, name, kind, data)
        return found

    def elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        place = 0
        while place < len(data):
            if place + 8 > len(data):
                raise ValueError("it is cut off")
            kind, length = struct.unpack_from(self.order + "II", data, place)
            if kind >> 16:
                yield kind & 0xFFFF, data[place + 4 : place + 4 + min(kind >> 16, 4)]
                place += 8
                continue
            if place + 8 + length > len(data):
                raise ValueError("it is cut off")
            yield kind, data[place + 8 : place + 8 + length]
            place += 8 + length + (0 if kind == COMPRESSED else -length % 8)

    def numbers(self, kind: int, data: memoryview) -> np.ndarray:
        return np.frombuffer(data, self.order + TYPES[kind]).astype(TYPES[kind], copy=False)

    def header(self, elements: Iterator[Any]) -> tuple[int, tuple[int, ...], str]:
        flags = int(self.numbers(*next(elements))[0])
        shape = () if flags & 0xFF == OPAQUE else tuple(self.numbers(*next(elements))[:33].tolist())
        if min(shape, default=0) < 0:
            raise ValueError("a size is negative")
        return flags, shape, bytes(next(elements)[1]).decode("latin-1")

    def variable(self, name: str, kind: int, data: memoryview) -> Any:
        self.entries = 0
        if kind == COMPRESSED:
            head = zlib.decompressobj().decompress(data, 8)
            size = struct.unpack(self.order + "II", head)[1]
            self.unpacked += size
            if self.unpacked > _files.MOST_BYTES:
                raise TooLargeError(
                    f"With {name} it unpacks to {self.unpacked / 2**20:,.0f} MiB, and the limit "
                    f"is {_files.MOST_BYTES // 2**20} MiB."
                )
            stream = zlib.decompressobj()
            data = memoryview(stream.decompress(data, size + 16))[8:]
            if stream.unconsumed_tail:
                raise ValueError(f"{name} is longer than it claims")
        return self.value(name, data)

    def count(self, name: str, entries: int) -> None:
        self.entries += entries
        if self.entries > 2 * MOST["nodes"]:
            raise TooLargeError(
                f"{name} has {self.entries:,} cells or rows of text, and the limit is "
                f"{2 * MOST['nodes']:,}."
            )

    def value(self, name: str, data: memoryview) -> Any:
        if not len(data):
            return np.zeros((0, 0))
        elements = self.elements(data)
        flags, shape, _ = self.header(elements)
        kind = flags & 0xFF
        if kind == OPAQUE:
            next(elements)
            return Other(bytes(next(elements)[1]).decode("latin-1"))
        if kind in OTHER_CLASSES:
            return Other(OTHER_CLASSES[kind])
        if kind == CELL:
            self.count(name, math.prod(shape))
            return [self.value(name, next(elements)[1]) for _ in range(math.prod(shape))]
        if kind == CHAR:
            self.count(name, shape[0])
            return self.text(shape[0], math.prod(shape), *next(elements))
        if flags & COMPLEX:
            return Other("complex")
        first, second = next(elements), next(elements, None)
        # Octave labels a sparse logical array as a full one.
        if second and (kind == SPARSE or flags & LOGICAL):
            starts = self.numbers(*second)
            rows = self.numbers(*first)[: starts[-1]]
            values = np.ones(len(rows), bool) if flags & LOGICAL else self.numbers(*next(elements))
            matrix = scipy.sparse.csc_array((values[: len(rows)], rows, starts), shape)
            matrix.check_format(full_check=True)
            return matrix
        array = self.numbers(*first).reshape(shape, order="F")
        return array != 0 if flags & LOGICAL else array

    def text(self, height: int, size: int, kind: int, data: memoryview) -> Text:
        if size == 0 or not len(data):
            return Text([""] * height)
        units = self.numbers(kind, data)
        if kind == UTF8 and height > 1 and len(units) != size:
            # MATLAB encodes the whole array, column by column. Octave pads each row's bytes.
            whole = bytes(data).decode()
            width = 4 if len(whole) == size else 2
            units = np.frombuffer(whole.encode(f"utf-{8 * width}-le"), f"<u{width}")
        elif kind == UINT16 and units.max() < 256:
            # Version 6 widens the bytes of the computer's code page.
            units = units.astype("u1")
        rows = [row.astype(f"<u{row.itemsize}").tobytes() for row in units.reshape(-1, height).T]
        wide = f"utf-{8 * units.itemsize}-le"
        return Text([row if units.itemsize == 1 else row.decode(wide) for row in rows])
