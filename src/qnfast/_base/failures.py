"""How an exception gets back from another process, with its class and its traceback."""

from __future__ import annotations

import pickle
import sys
import traceback
from contextlib import suppress
from typing import Any

OS_FIELDS = "errno", "strerror", "filename"  # which an OSError keeps outside its __dict__


class WorkerTraceback(Exception):
    """The cause of an exception from another process: its traceback there, as text."""


class Failure:
    """Carries an exception so that it cannot take other results down with it."""

    def __init__(self, error: BaseException) -> None:
        self.error = error

    def __reduce__(self) -> tuple[Any, ...]:
        text = "".join(traceback.format_exception(self.error))
        return _unpack, (_pack(self.error), repr(self.error), text)


def _pack(error: BaseException) -> bytes:
    """The exception as it is; or else its class with what can be pickled of its contents, which
    serves a constructor that does not take its own `args`; or else the nearest base class."""
    arguments = error.args if _dumps(error.args) else (str(error),)
    state = {name: value for name, value in vars(error).items() if _dumps(value)}
    state |= {name: value for name in OS_FIELDS if (value := getattr(error, name, None))}
    for kind in type(error).__mro__:
        if issubclass(kind, BaseException):
            whole = _dumps(error) if kind is type(error) else None
            if pickled := whole or _dumps(_Bare(kind, arguments, state)):
                return pickled
    return b""


class _Bare:
    """Unpickles as an exception that was made without its constructor."""

    def __init__(self, kind: type, arguments: tuple[Any, ...], state: dict[str, Any]) -> None:
        self.parts = kind, arguments, state

    def __reduce__(self) -> tuple[Any, ...]:
        return _bare, self.parts


def _bare(kind: Any, arguments: tuple[Any, ...], state: dict[str, Any]) -> BaseException:
    error = kind.__new__(kind)
    error.args = arguments
    for name, value in state.items():
        with suppress(AttributeError):
            object.__setattr__(error, name, value)
    return error


def _dumps(value: Any) -> bytes | None:
    """By name if that works. A class that came by cloudpickle has to go back that way."""
    for module in filter(None, (pickle, sys.modules.get("cloudpickle"))):
        with suppress(Exception):
            pickled = module.dumps(value)
            if str(pickle.loads(pickled)) == str(value) or not isinstance(value, BaseException):
                return pickled
    return None


def _unpack(pickled: bytes, summary: str, text: str) -> Failure:
    try:
        error = pickle.loads(pickled)
    except Exception:  # its class is known only to the worker
        error = RuntimeError(f"the objective raised {summary} on a worker")
    error.__cause__ = WorkerTraceback(f"\n{text}")
    return Failure(error)
