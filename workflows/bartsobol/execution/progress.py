"""Progress on standard error: a bar on a terminal, a line now and then in a log."""

import os
import threading
import time
from types import TracebackType

from rich import progress as bars
from rich.console import Console

_SECONDS_BEFORE_BAR = 0.5
_SECONDS_BETWEEN_LINES = 10.0


class Progress:
    """Counts finished work, and shows it once the work has proved to be long.

    With a `total`, it shows the share that is done. Without one, it counts draws.
    """

    def __init__(self, label: str, total: float | None) -> None:
        self._label = label
        self._total = total
        self._done = 0.0
        self._console = Console(stderr=True)
        self._lock = threading.Lock()
        self._last_shown = time.monotonic()
        self._bar: bars.Progress | None = None
        self._is_wanted = os.environ.get("BARTSOBOL_PROGRESS") != "0"

    def __enter__(self) -> "Progress":
        # Even a first task that reports nothing, as when it compiles, should show a bar.
        self._timer = threading.Timer(_SECONDS_BEFORE_BAR, self.advance, [0])
        self._timer.daemon = True
        if self._console.is_terminal:
            self._timer.start()
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._timer.cancel()
        with self._lock:
            self._is_wanted = False
            if self._bar is not None:
                self._bar.stop()

    def tell(self, text: str) -> None:
        """Print a line, above the bar if there is one."""
        self._console.print(text, highlight=False, soft_wrap=True)

    def reach(self, amount: float) -> None:
        """Catch up, if tasks have not already reported as much themselves."""
        self.advance(max(amount - self._done, 0))

    def advance(self, amount: float) -> None:
        """Count some more work as done. Any thread may call this."""
        with self._lock:
            self._done += amount
            waited = time.monotonic() - self._last_shown
            if not self._is_wanted:
                return
            if self._console.is_terminal or self._console.is_jupyter:
                if waited >= _SECONDS_BEFORE_BAR:
                    self._update_bar()
            elif waited >= _SECONDS_BETWEEN_LINES and self._done != self._total:
                self._last_shown = time.monotonic()
                self._console.print(f"{self._label}: {self._status()}", highlight=False)

    def _status(self) -> str:
        if self._total:
            return f"{self._done / self._total:.0%}"
        return f"{self._done:,.0f} draws" if self._done else "working"

    def _update_bar(self) -> None:
        if self._bar is None:
            columns = (
                self._label,
                bars.BarColumn(),
                "{task.description}",
                bars.TimeRemainingColumn(),
            )
            self._bar = bars.Progress(*columns, console=self._console, transient=True)
            self._bar.add_task("", total=self._total)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], completed=self._done, description=self._status())
