"""Nested dicts of scalars and arrays, to and from an .npz file with no pickle in it."""

from __future__ import annotations

import hashlib
import json
import math
import os
import zipfile
from typing import Any, BinaryIO

import numpy as np

FORMAT = "qnfast.Solver"
MOST_MEMBERS = 64
MOST_HEADER_BYTES = 2**20


def _split(value: Any, key: str, arrays: dict[str, Any]) -> Any:
    if isinstance(value, np.ndarray):
        arrays[key] = np.ascontiguousarray(value)
        return {"array": key}
    if isinstance(value, dict):
        return {
            name: _split(item, f"{key}.{name}".lstrip("."), arrays) for name, item in value.items()
        }
    return value


def _digest(members: dict[str, Any]) -> str:
    digest = hashlib.sha256()
    for name, array in sorted(members.items()):
        digest.update(f"{name} {array.dtype.str} {array.shape}".encode())
        digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def write(file: BinaryIO, version: int, content: dict[str, Any]) -> None:
    members: dict[str, Any] = {}
    header = json.dumps(_split(content, "", members))
    members.update(
        format=np.array(FORMAT), version=np.array(version, "<i8"), header=np.array(header.encode())
    )
    members["sha256"] = np.array(_digest(members))
    np.savez(file, **members)


def _member(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> Any:
    """Reads one array, allocating no more than the bytes that are really there."""
    with archive.open(info) as stream:
        if np.lib.format.read_magic(stream) != (1, 0):
            raise ValueError(f"{info.filename} has an unknown layout")
        shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
        if dtype.kind not in "fiubSU":
            raise ValueError(f"{info.filename} holds objects, which are never loaded")
        if math.prod(shape) * dtype.itemsize != info.file_size - stream.tell():
            raise ValueError(f"{info.filename} does not have the size that it declares")
        stream.seek(0)
        array = np.lib.format.read_array(stream, allow_pickle=False)
    return np.require(array, requirements="C")


def read(file: BinaryIO, newest: int) -> tuple[int, dict[str, Any]]:
    """The version and the content."""
    size = file.seek(0, os.SEEK_END)
    with zipfile.ZipFile(file) as archive:
        infos = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
        if not {"format", "version"} <= infos.keys():
            raise ValueError("it was not written by Solver.save")
        room = size + MOST_HEADER_BYTES
        if len(infos) > MOST_MEMBERS or sum(info.file_size for info in infos.values()) > room:
            raise ValueError("its contents are oversized for the file")
        if _member(archive, infos["format"]).item() != FORMAT:
            raise ValueError("it was not written by Solver.save")
        version = _member(archive, infos["version"]).item()
        if version not in range(1, newest + 1):
            raise ValueError(
                f"it has format version {version}, and this qnfast reads up to {newest}; a newer "
                "file needs a newer qnfast"
            )
        members = {name: _member(archive, info) for name, info in infos.items()}
    if members.pop("sha256").item() != _digest(members):
        raise ValueError("its checksum does not match, so it was changed after it was saved")
    if members["header"].nbytes > MOST_HEADER_BYTES:
        raise ValueError("its header is oversized")
    return version, json.loads(
        members["header"].item(),
        object_hook=lambda item: members[item["array"]] if item.keys() == {"array"} else item,
    )
