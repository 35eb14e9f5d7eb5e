"""Makes SIGTERM act as Ctrl-C, and keeps either from cutting off the saving of a result."""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_RETRY_SECONDS = 0.05


class _Interrupts:
    """Turns signals into KeyboardInterrupt, while `handled` is in force."""

    def __init__(self) -> None:
        self.number = 0  # of the signal that has come, if any
        self._holding = self._ignores_ctrl_c = self._forwarding = False

    @contextmanager
    def handled(self) -> Iterator[None]:
        self.number = 0
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        hook = sys.unraisablehook

        def retry(lost: Any) -> None:
            """An exception in a finaliser or in a callback of the compiler goes nowhere."""
            if lost.exc_type is not KeyboardInterrupt:
                return hook(lost)
            number, self.number = self.number or signal.SIGINT, 0
            timer = threading.Timer(_RETRY_SECONDS, _thread.interrupt_main, [number])
            timer.daemon = True
            return timer.start()

        handlers = {signal.SIGINT: self._on_ctrl_c, signal.SIGTERM: self._on_termination}
        self._ignores_ctrl_c = signal.getsignal(signal.SIGINT) is signal.SIG_IGN
        before = {number: signal.signal(number, new) for number, new in handlers.items()}
        sys.unraisablehook = retry
        try:
            yield
        finally:
            sys.unraisablehook = hook
            for number, old in before.items():
                signal.signal(number, signal.SIG_DFL if old is None else old)

    @contextmanager
    def held(self) -> Iterator[None]:
        """Put off a first signal until the block has ended. A second Ctrl-C is not put off."""
        before, self._holding = self.number, True
        try:
            yield
        finally:
            self._holding = False
        if self.number != before:
            raise KeyboardInterrupt

    def _on_termination(self, _: int, frame: Any) -> None:
        # `timeout` and Slurm send it more than once. When they lose patience they send SIGKILL.
        if self.number:
            return
        # A search puts a handler of its own before ours, as no exception may cross the SAT solver.
        self._forwarding = True
        handler = signal.getsignal(signal.SIGINT)
        (handler if callable(handler) else self._on_ctrl_c)(signal.SIGINT, frame)

    def _on_ctrl_c(self, *_: Any) -> None:
        forwarded, self._forwarding = self._forwarding, False
        if self._ignores_ctrl_c and not forwarded:  # as in a shell's background job
            return
        is_first = not self.number
        self.number = self.number or (signal.SIGTERM if forwarded else signal.SIGINT)
        if not (self._holding and is_first):
            raise KeyboardInterrupt


interrupts = _Interrupts()
