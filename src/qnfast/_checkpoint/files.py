"""Where a checkpoint goes and comes from: a file, a device or pipe, or a file object."""

from __future__ import annotations

import contextlib
import io
import os
import stat
import uuid
from collections.abc import Iterator
from typing import Any, BinaryIO


def _is_path(place: Any, method: str) -> bool:
    if isinstance(place, str | bytes | os.PathLike):
        return True
    if isinstance(place, io.TextIOBase) or not hasattr(place, method):
        raise TypeError(
            f"path must be a path, or a file object open to {method} bytes, not "
            f"{type(place).__name__}"
        )
    return False


@contextlib.contextmanager
def reading(source: Any) -> Iterator[BinaryIO]:
    """Yields a file that can seek."""
    if not _is_path(source, "read"):
        yield io.BytesIO(source.read())
        return
    with open(source, "rb") as file:
        yield file if file.seekable() else io.BytesIO(file.read())


@contextlib.contextmanager
def writing(target: Any) -> Iterator[BinaryIO]:
    """Yields a file that can seek. Nothing reaches `target` unless the block succeeds."""
    is_path, existing = _is_path(target, "write"), None
    if is_path:
        with contextlib.suppress(FileNotFoundError):
            existing = os.stat(target)
        if existing is None or stat.S_ISREG(existing.st_mode):
            with _replacing(os.fsdecode(target), existing) as file:
                yield file
            return
    buffer = io.BytesIO()
    yield buffer
    with open(target, "wb") if is_path else contextlib.nullcontext(target) as stream:
        rest = buffer.getvalue()
        while rest:  # an unbuffered file may take only a part
            rest = rest[stream.write(rest) or len(rest) :]


@contextlib.contextmanager
def _replacing(path: str, existing: os.stat_result | None) -> Iterator[BinaryIO]:
    target = os.path.realpath(path)
    temporary = os.path.join(os.path.dirname(target), f".{uuid.uuid4().hex}.tmp")
    mode = 0o666 if existing is None else 0o600  # private, until it has the old file's rights
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if existing is not None:
            _inherit(temporary, existing)
        os.replace(temporary, target)
    except OSError as error:
        if error.filename == temporary:
            error.filename = path
        raise
    finally:
        with contextlib.suppress(OSError):
            os.remove(temporary)


def _inherit(path: str, existing: os.stat_result) -> None:
    """Gives a file the mode of another, and its group and owner as far as that is allowed."""
    with contextlib.suppress(OSError, AttributeError):  # Windows has no chown
        os.chown(path, -1, existing.st_gid)
        os.chown(path, existing.st_uid, -1)
    with contextlib.suppress(PermissionError):  # as on a file system without modes
        os.chmod(path, stat.S_IMODE(existing.st_mode))
