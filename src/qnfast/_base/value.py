"""The base of the immutable objects that describe a method."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, dataclass_transform

import numpy as np


@dataclass_transform(frozen_default=True)
class Value:
    """Each subclass is a frozen dataclass. It compares by its fields, which may be arrays, and
    prints as it is typed."""

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, eq=False, repr=False)(cls)

    def _set(self, name: str, value: Any) -> None:
        if isinstance(value, np.ndarray):
            value.flags.writeable = False
            value = value if value.ndim else float(value)
        object.__setattr__(self, name, value)

    def _key(self) -> tuple[Any, ...]:
        return type(self), *(
            (v.shape, v.tobytes()) if isinstance(v, np.ndarray) else v for v in vars(self).values()
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Value) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(vars(self).values())

    def __repr__(self) -> str:
        fields = ", ".join([f"{name}={_typed(value)}" for name, value in vars(self).items()])
        return f"{type(self).__name__}({fields})"


def _typed(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return repr(value.tolist()) if value.size <= 100 else f"<array of shape {value.shape}>"
    return f"float('{value}')" if isinstance(value, float) and math.isinf(value) else repr(value)
