"""Reading files of bounded size, and writing them so that they appear whole or not at all."""

import contextlib
import io
import math
import os
import secrets
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

MOST_BYTES = 2**28
ACCESS_LIST = "system.posix_acl_access"


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a binary file that replaces `path` only if the block finishes."""
    target = check_writable(path)
    partial = target.with_name(f".{secrets.token_hex(8)}.partial")
    # Whoever opens a file keeps their access, so it has to be private from the start.
    mode = 0o600 if target.exists() else 0o666
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if target.exists():
                _copy_access(target, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _copy_access(source: Path, copy: Path) -> None:
    status = source.stat()
    mode = status.st_mode & 0o777
    if hasattr(os, "chown"):
        for owner in ((-1, status.st_gid), (status.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(copy, *owner)
    if copy.stat().st_gid != status.st_gid:
        # What one group was allowed is not for another.
        mode &= ~0o070
    elif hasattr(os, "getxattr"):
        with contextlib.suppress(OSError):
            os.setxattr(copy, ACCESS_LIST, os.getxattr(source, ACCESS_LIST))
    # Some file systems have no modes.
    with contextlib.suppress(OSError):
        copy.chmod(mode)


def check_writable(path: str | os.PathLike[str]) -> Path:
    """Return the file that `path` names, or say why it cannot be written."""
    target = Path(path).resolve()
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a directory.")
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot write {path}: it is not a regular file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its directory does not exist.")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"Cannot write {path}: its directory is read-only.")
    return target


def read_bytes(path: str | os.PathLike[str], most: int = MOST_BYTES) -> bytes:
    source = Path(path)
    if not source.exists():
        raise FileNotFoundError(f"Cannot read {path}: there is no such file.")
    if source.is_dir():
        raise IsADirectoryError(f"Cannot read {path}: it is a directory.")
    require_size(path, source.stat().st_size, most)
    with source.open("rb") as file:
        content = file.read(most + 1)
    require_size(path, len(content), most)
    return content


def require_size(path: str | os.PathLike[str], size: int, most: int = MOST_BYTES) -> None:
    if size > most:
        raise ValueError(
            f"{path} holds at least {size / 2**20:,.0f} MiB, and the limit for a file of this kind "
            f"is {most // 2**20} MiB."
        )


def write_npz(
    path: str | os.PathLike[str], kind: str, version: int, arrays: dict[str, Any]
) -> None:
    with atomic_write(path) as file:
        np.savez(file, format=kind, version=version, **arrays)
        # A file that could not be read back is not kept.
        require_size(path, file.tell())


def read_npz(path: str | os.PathLike[str]) -> dict[str, np.ndarray]:
    """The arrays of an archive, unless they are pickled or would unpack beyond the limit."""
    content = io.BytesIO(read_bytes(path))
    damage = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError)
    try:
        archive = zipfile.ZipFile(content)
        size = sum(
            max(item.file_size, _claimed_bytes(archive, item)) for item in archive.infolist()
        )
        if size <= MOST_BYTES:
            content.seek(0)
            return dict(np.load(content, allow_pickle=False))
    except damage as error:
        raise ValueError(f"{path} is not a whole .npz file of plain arrays ({error}).") from None
    raise ValueError(
        f"{path} unpacks to {size / 2**20:,.0f} MiB, and the limit is {MOST_BYTES // 2**20} MiB."
    )


def _claimed_bytes(archive: zipfile.ZipFile, item: zipfile.ZipInfo) -> int:
    with archive.open(item) as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = header(file)
    # An empty array can still have a billion rows to loop over.
    return math.prod(length or 1 for length in shape) * max(dtype.itemsize, 1)


def require_format(fields: dict[str, Any], kind: str, newest: int) -> None:
    """Remove a file's `format` and `version` from `fields`, and refuse any that cannot be read."""
    found, version = (
        np.ravel(fields.pop(*pair))[:9].tolist() for pair in [("format", kind), ("version", 1)]
    )
    if found != [kind]:
        readers = {"jdkf-design": "jdkf.load", "jdkf-scenario": "jdkf.load_scenario"}
        hint = "".join(f" {readers[name]} reads it." for name in found if name in readers)
        raise ValueError(f"Its format is {', '.join(map(repr, found))}, and not {kind!r}.{hint}")
    if len(version) != 1 or isinstance(version[0], str):
        raise ValueError(f"version must be one number, without quotes, not {version}.")
    if version[0] not in range(1, newest + 1):
        raise ValueError(
            f"Its format version is {version[0]}, but this release reads up to "
            f"version {newest}. Upgrade jdkf."
        )
