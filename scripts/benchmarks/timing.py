"""Timing on all ranks, with the rivals taking turns so that noise hits them alike."""

from collections.abc import Callable, Mapping
from statistics import median
from time import perf_counter
from typing import Any, TypeVar

import numpy as np

from parcg.compiled import sweep
from parcg.linalg.arrays import work_vectors
from parcg.parallel.team import Team

Key = TypeVar("Key")
team = Team.of()


def timed(work: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[float, Any]:
    """The slowest rank's seconds, and what `work` returned."""
    team.barrier()
    began = perf_counter()
    outcome = work(*arguments, **keywords)
    return team.max(perf_counter() - began), outcome


class Medians(dict):
    """Each trial's median figure, with the rounds behind them."""

    def __init__(self, rounds: list[dict]) -> None:
        super().__init__({name: median(figures[name] for figures in rounds) for name in rounds[0]})
        self._rounds = rounds

    def ratio(self, rival: object, ours: object) -> str:
        """The median of the rounds' own ratios, and their range; with over 10 rounds, that of the middle 80%."""
        ratios = sorted(figures[rival] / figures[ours] for figures in self._rounds)
        trimmed = (len(ratios) - 1) // 10
        return f"{median(ratios):.2f} ({ratios[trimmed]:.2f}–{ratios[-1 - trimmed]:.2f})"


def medians(trials: Mapping[Key, Callable[[], float]], repeats: int, warm_up: bool = True) -> Medians:
    """Each trial returns its own figure. The warm-up round keeps compilation out of the medians."""
    rounds = [{name: trial() for name, trial in trials.items()} for _ in range(repeats + warm_up)]
    return Medians(rounds[warm_up:])


def per_iteration(run: Callable[[int], int], iterations: int, least: int = 1) -> float:
    """`run(limit)` returns the iterations it did. Subtracting a short run takes out the start and the end."""
    run(least)  # or only the short run would pay for what the last trial pushed out of the caches
    (short, first), (long, last) = timed(run, least), timed(run, iterations + least)
    return (long - short) / (last - first)


def triad_trial(size: int) -> Callable[[], float]:
    """A trial of STREAM's triad on all ranks at once, giving bytes a second in all, counted as STREAM counts them."""
    a, b, c = work_vectors(size, 3)
    b[:], c[:] = 1.0, 2.0
    return lambda: 24 * size * team.size / min(timed(_triad, a, b, c)[0] for _ in range(3))


@sweep
def _triad(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> None:
    for i in range(len(a)):
        a[i] = b[i] + 3.0 * c[i]
