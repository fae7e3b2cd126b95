"""Hold SIGTERM and Ctrl-C back until a checkpoint is written."""

from __future__ import annotations

import signal
import threading
from typing import Any

from ..support.parallel import total
from ..support.types import Comm

SIGNALS = (signal.SIGTERM, signal.SIGINT)


class _Leave(BaseException):
    def __init__(self, number: int) -> None:
        self.number = number


class Interrupts:
    """While entered, notes the signals in ``received``. A second Ctrl-C acts at once."""

    def __init__(self, enabled: bool) -> None:
        self.received: set[int] = set()
        self._enabled = enabled and threading.current_thread() is threading.main_thread()
        self._earlier: dict[int, Any] = {}

    def __enter__(self) -> Interrupts:
        if self._enabled:
            self._earlier = {number: signal.signal(number, self._note) for number in SIGNALS}
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        for number, handler in self._earlier.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if isinstance(error, _Leave):
            # The earlier handler acts on the signal, and the run ends if it does not.
            handler = self._earlier.get(error.number)
            if callable(handler):
                handler(error.number, None)
            if error.number == signal.SIGINT:
                raise KeyboardInterrupt from None
            raise SystemExit(128 + error.number) from None

    def _note(self, number: int, _: object) -> None:
        if number == signal.SIGINT and number in self.received:
            raise KeyboardInterrupt
        self.received.add(number)

    def leave_if_received(self, comm: Comm) -> None:
        """End the block on all ranks if any has had a signal."""
        for number, count in zip(SIGNALS, total(comm, [n in self.received for n in SIGNALS])):
            if count:
                raise _Leave(number)
