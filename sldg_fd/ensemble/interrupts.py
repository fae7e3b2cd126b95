"""Hold SIGTERM and Ctrl-C back until a checkpoint is written."""

from __future__ import annotations

import signal
import threading
from typing import Any, NoReturn

SIGNALS = (signal.SIGTERM, signal.SIGINT)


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

    def __exit__(self, *_: object) -> None:
        for number, handler in self._earlier.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _note(self, number: int, _: object) -> None:
        if number == signal.SIGINT and number in self.received:
            raise KeyboardInterrupt
        self.received.add(number)

    def leave(self, number: int) -> NoReturn:
        """Let the earlier handler act on the signal, and end the run if it does not."""
        if callable(handler := self._earlier.get(number)):
            handler(number, None)
        raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)
