"""What each problem of a batch has of its own. It is sliced into chunks, and read part by part."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from qnfast._base.inputs import Array
from qnfast._problems.shapes import Shape

Box = tuple[Array, ...]  # the lower and the upper bounds, or nothing


@dataclass
class Selection:
    """Rows of an array whose leading axes have that `shape`, by their flat indices. Nothing is
    copied until they are read, so the array may be mapped from a file, in any order."""

    array: Any
    shape: Shape
    indices: Any

    def __getitem__(self, rows: Any) -> Selection:
        return Selection(self.array, self.shape, self.indices[rows])

    def read(self) -> Any:
        """It may be a view."""
        indices = self.indices
        if len(self.shape) == 1 and len(indices) > 64 and (np.diff(indices) == 1).all():
            return self.array[indices[0] : indices[-1] + 1]
        return self.array[np.unravel_index(self.indices, self.shape)]

    def __reduce__(self) -> tuple[Any, ...]:
        return np.asanyarray, (self.read(),)


@dataclass
class Rows:
    starts: Array
    box: Box = ()
    args: tuple[Any, ...] = ()  # of the user's function: arrays or `Selection`s
    tables: dict[str, Any] = field(default_factory=dict)  # of curves: y, and any x and sigma
    lengths: Any = None  # of curves that differ in them, in order. Such tables hold objects

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, rows: Any) -> Rows:
        if type(rows) is slice and rows == slice(0, len(self)):
            return self
        return Rows(
            self.starts[rows],
            tuple(side[rows] for side in self.box),
            tuple(array[rows] for array in self.args),
            {name: table[rows] for name, table in self.tables.items()},
            None if self.lengths is None else self.lengths[rows],
        )

    @property
    def length(self) -> int | None:
        """Of the first curve, if they differ."""
        return None if self.lengths is None else int(self.lengths[0])

    def runs(self) -> Iterator[slice]:
        """Within each, the curves have one length."""
        changes: Any = [] if self.lengths is None else np.flatnonzero(np.diff(self.lengths)) + 1
        return (slice(*ends) for ends in pairwise([0, *changes, len(self)]) if ends[1])

    def read(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """The args and the tables of rows of one run."""
        tables = {name: self.read_column(table) for name, table in self.tables.items()}
        return tuple(map(self.read_column, self.args)), tables

    def read_column(self, column: Any) -> Any:
        array = column.read() if isinstance(column, Selection) else column
        if self.lengths is None or array.dtype != object or len(set(map(np.shape, array))) > 1:
            return array
        return (np.ma.array if any(map(np.ma.isMaskedArray, array)) else np.array)(list(array))


def within(starts: Array, box: Box) -> Array:
    return np.clip(starts, box[0], box[1]) if box else starts


def split(run: slice, size: int) -> Iterator[slice]:
    return (slice(k, min(k + size, run.stop)) for k in range(run.start, run.stop, size))
