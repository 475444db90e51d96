"""Long computations beat now and then, so that a run can show progress and answer signals."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from gpfem.linalg.vectors import Map

type Listener = Callable[[str], None]
"""Told what is being done, on all ranks at the same point. It may raise `Interrupted`."""

_listener: ContextVar[Listener] = ContextVar("listener", default=lambda activity: None)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """A context in which the listener is told of every beat."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def beat(activity: str) -> None:
    """Tell the listener, if there is one, what is being done. Collective."""
    _listener.get()(activity)


def beating(function: Map, activity: str) -> Map:
    """The function, with a beat before each call."""

    def with_beat(vector: np.ndarray) -> np.ndarray:
        beat(activity)
        return function(vector)

    return with_beat
