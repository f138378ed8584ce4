"""The halo on rank counts that were not run. Oversubscribed runs count here: their halos are as real as any."""

from collections.abc import Sequence

import numpy as np

from parcg.cli.studies.cost_model import Run
from parcg.cli.timing.files import STAND_IN, Halo

_SURFACE_OF_A_CUBE = 2 / 3


class HaloGrowth:
    def __init__(self, runs: Sequence[Run], weak: bool, graph: bool) -> None:
        own = sorted((run for run in runs if run.size == 1), key=lambda run: run.ranks)
        self._graph, self._largest = graph, own[-1]
        counted = [] if weak or graph else [halo for run in own for halo in run.measured.counted_halos]
        counted.sort(key=lambda halo: halo.ghosts)
        self._known = {halo.ranks: halo for halo in [*counted, *(run.measured.halo for run in own)]}
        self._is_counted, self._fitted_exponent = bool(counted), self._fit_exponent(runs)

    def at(self, ranks: int, rows: float, nonzeros: float) -> Halo:
        if ranks in self._known:
            return self._known[ranks]
        nearest = self._largest.measured
        halo = self._known[max(self._known)] if self._is_counted else nearest.halo
        exponent = _SURFACE_OF_A_CUBE if self._fitted_exponent is None else self._fitted_exponent
        growth = (self._extent(rows, ranks) / self._extent(nearest.rows, halo.ranks)) ** exponent
        sides = 2 if halo.ranks == 2 else 1  # of two ranks, neither lies between others
        ghosts = min(sides * halo.ghosts * growth, (nonzeros - rows) / ranks, rows - rows / ranks)
        return Halo(ranks, max(0, round(ghosts)), min(sides * halo.neighbours, ranks - 1))

    def describe(self) -> str:
        if self._is_counted:
            return "Halo sizes are counted in the real matrix, divided into contiguous rows for each rank count."
        if self._largest.ranks == 1:
            return "No run had more than one rank, so the halo is unknown and is left out."
        if self._fitted_exponent is None:
            power = "2/3 (assumed, as for a 3-D mesh)"
        else:
            power = f"{self._fitted_exponent:.2f} (fitted)"
        return (
            f"The halo measured on {self._largest.ranks} ranks is scaled by the rows "
            f"{'of a rank' if self._graph else 'of the matrix'} to the power {power}, with "
            f"{'twice ' * (self._largest.ranks == 2)}as many neighbours."
        )

    def _extent(self, rows: float, ranks: int) -> float:
        """Contiguous rows cut through the whole domain; a graph partition's cuts only surround each part."""
        return rows / ranks if self._graph else rows

    def _fit_exponent(self, runs: Sequence[Run]) -> float | None:
        # Ghosts for each neighbour, since on few ranks most parts lie at the domain's edge.
        samples = {
            (self._extent(run.measured.rows, run.ranks), halo.ghosts / halo.neighbours)
            for run in runs
            if (halo := run.measured.halo).ghosts and run.size != STAND_IN
        }
        extents = [extent for extent, _ in samples]
        if not extents or max(extents) < 1.5 * min(extents):
            return None
        logs = np.log(sorted(samples))
        return float(np.clip(np.polyfit(logs[:, 0], logs[:, 1], deg=1)[0], 0, 1))
