"""What rank 0 prints while a run goes on: a bar on a terminal, and occasional plain lines in a log."""

import contextlib
import math
import os
import sys
import threading
from collections import deque
from time import monotonic
from typing import Any

from parcg.parallel.launch import terminal_width
from parcg.parallel.team import Team

_REDRAW = 0.2  # seconds
_FIRST_LINE, _LONGEST_SILENCE = 5.0, 300.0  # seconds; in between, each line waits half the time so far


def say(team: Team, text: str = "") -> None:
    """Print on rank 0. A reader that has gone away, such as `head`, does not stop the run."""
    if team.is_root:
        try:
            print(text, flush=True)
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


class Progress(contextlib.AbstractContextManager):
    """Follows a `quantity` that falls towards `target`. Not collective: ranks other than 0 do nothing."""

    def __init__(self, team: Team, quantity: str, target: float, max_iterations: int) -> None:
        self._team, self._quantity, self._target, self._limit = team, quantity, target, max_iterations
        self._width = terminal_width() if team.is_root else None
        self._began = monotonic()
        self._due = self._began + (_REDRAW if self._width else _FIRST_LINE if team.is_root else math.inf)
        self._lowest = math.inf
        self._marks: deque[tuple[float, int, float]] = deque()  # time, iteration and lowest value, over recent time
        self._first = math.nan
        self._bar: Any = None

    def update(self, iteration: int, value: float) -> None:
        """Call several times a second."""
        if 0 < value < self._lowest:
            self._lowest = value
            if not self._marks:
                self._first = value
                self._marks.append((monotonic(), iteration, value))
        if (now := monotonic()) >= self._due and self._marks:
            self._show(now, iteration, value)

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def _show(self, now: float, iteration: int, value: float) -> None:
        elapsed, marks = now - self._began, self._marks
        while len(marks) > 1 and now - marks[1][0] > elapsed / 2:
            marks.popleft()
        left = seconds_left(marks[0], (now, iteration, self._lowest), self._target, self._limit)
        if now - marks[-1][0] > elapsed / 50:
            marks.append((now, iteration, self._lowest))
        text = f"iteration {iteration:,}, {self._quantity} {value:.2e}, {_duration(elapsed)} gone"
        text += f", about {_duration(left)} left" if left < math.inf else ""
        if not self._width:
            say(self._team, f"  {text}")
            self._due = now + min(max(elapsed / 2, _FIRST_LINE), _LONGEST_SILENCE)
            return
        done = iteration / self._limit
        if 0 < self._target < self._first:
            done = max(done, _digits(self._first, self._lowest) / _digits(self._first, self._target))
        self._draw(min(done, 1.0), text)
        self._due = now + _REDRAW

    def _draw(self, done: float, text: str) -> None:
        if self._bar is None:
            from tqdm import tqdm

            tqdm.monitor_interval = 0  # no thread and no semaphore beside MPI
            tqdm.set_lock(threading.RLock())
            width = (self._width or 80) - 1
            layout = "{percentage:3.0f}%|{bar:" + str(min(max(width - 84, 4), 40)) + "}| {desc}"
            self._bar = tqdm(total=1.0, file=sys.stdout, leave=False, ncols=width, nrows=20, bar_format=layout)
        self._bar.n = done
        self._bar.set_description_str(text)


def seconds_left(earlier: tuple[float, int, float], now: tuple[float, int, float], target: float, limit: int) -> float:
    """From two (time, iteration, lowest value): until the target at that rate of fall, or the limit if it is sooner."""
    seconds, steps, fall = now[0] - earlier[0], now[1] - earlier[1], _digits(earlier[2], now[2])
    if steps <= 0:
        return math.inf
    needed = steps * max(_digits(now[2], target), 0.0) / fall if fall > 0 and target > 0 else math.inf
    return min(needed, limit - now[1]) * seconds / steps


def _digits(larger: float, smaller: float) -> float:
    return math.log10(larger) - math.log10(smaller)


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
