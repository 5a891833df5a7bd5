"""Keeping Ctrl-C out of the few lines that must run whole."""

import _signal  # type: ignore[import-not-found]  # `signal` adds enum lookups, 30 µs a step
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C until the block ends, then deliver it."""
    handler = _signal.getsignal(_signal.SIGINT)
    # Python runs signal handlers in the main thread only.
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    deferred: list[FrameType | None] = []
    _signal.signal(_signal.SIGINT, lambda _, frame: deferred.append(frame))
    try:
        yield
    finally:
        _signal.signal(_signal.SIGINT, handler)
        if deferred:
            handler(_signal.SIGINT, deferred[0])
