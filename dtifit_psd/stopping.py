"""Turn a signal into an exception that unwinds the process, and see that it is never lost.

Python drops an exception that is raised in a finaliser, and some libraries drop any. So the
exception is watched, and if it dies before it has unwound the process, the signal is sent again.
"""

import signal
import sys
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
RETRY_SECONDS = 0.001  # chosen: time to leave a finaliser
PATIENCE_SECONDS = 10  # chosen: between looks at whether the exception was caught and kept


class Stopped(SystemExit):
    """Unlike its base, it can be the target of a weak reference."""


class _Stopper:
    def __init__(self, announce: Callable[[int], object] | None) -> None:
        self.announce = announce
        self.number = 0  # of the first signal
        self.unwinding: weakref.ref[Stopped] | None = None

    def on_signal(self, number: int, _: FrameType | None) -> None:
        if self.unwinding:  # a further signal must not cut the tidying up short
            return
        if not self.number:
            self.number = number
            signal.signal(signal.SIGALRM, self._send_again)
            if self.announce:
                self.announce(number)
        raise self._watched()  # a name for it here would keep it alive, through its traceback

    def _watched(self) -> Stopped:
        stop = Stopped(128 + self.number)
        self.unwinding = weakref.ref(
            stop, lambda _: signal.setitimer(signal.ITIMER_REAL, RETRY_SECONDS)
        )
        signal.setitimer(signal.ITIMER_REAL, PATIENCE_SECONDS)
        return stop

    def _send_again(self, *_: object) -> None:
        """As a signal, so that code which holds signals back holds this back too."""
        handled = sys.exception()
        while handled and not isinstance(handled, Stopped):
            handled = handled.__context__
        if handled:  # tidying up is only slow
            signal.setitimer(signal.ITIMER_REAL, PATIENCE_SECONDS)
            return
        self.unwinding = None
        signal.raise_signal(self.number)


@contextmanager
def stopped_by(
    signals: Iterable[int], announce: Callable[[int], object] | None = None
) -> Iterator[None]:
    """Around all that a process does. After one of `signals`, it exits with 128 + that number."""
    stopper, signals, report = _Stopper(announce), list(signals), sys.unraisablehook

    def report_others(dropped: Any) -> None:
        if not isinstance(dropped.exc_value, Stopped):
            report(dropped)

    sys.unraisablehook = report_others
    try:
        for number in signals:
            signal.signal(number, stopper.on_signal)
        yield
    finally:
        for number in signals:
            signal.signal(number, signal.SIG_IGN if stopper.number else signal.SIG_DFL)
        sys.unraisablehook = report
        if stopper.number:  # even if the work ended first, or a library raised another error
            signal.signal(signal.SIGALRM, signal.SIG_IGN)
            sys.exit(128 + stopper.number)
