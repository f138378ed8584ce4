"""What CG's own coefficients say about the spectrum and the error, with no further message."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parcg.compiled import kernel

_SOFTER = 3.5  # the error is made of softer modes than the last direction
_TRUSTED = 1e-8  # a relative residual below which few modes still hide


@dataclass(eq=False)
class Diagnostics:
    """`alphas`, `betas` and `gammas` (r·Mr before the step) have one entry a step; β = 0 marks a restart.

    Squared quantities are in units of ‖b‖².
    """

    alphas: np.ndarray
    betas: np.ndarray
    gammas: np.ndarray
    eigenvalue_scale: float
    start_energy: float  # ‖x*‖² - ‖x* - x₀‖², in the A-norm
    gamma: float  # r·Mr now
    trust_direction: bool  # False once rounding has parted the recurrence from the true residual
    spectrum_start: int  # earlier steps had another preconditioner
    relative_residual: float

    @cached_property
    def eigenvalue_range(self) -> tuple[float, float] | None:
        """The extreme eigenvalues of the Lanczos tridiagonal matrix."""
        if not (size := len(self._tridiagonal[0])):
            return None
        lowest, highest = (float(self._eigenvalues(k, k)[0]) for k in (0, size - 1))
        return (lowest, highest) if lowest > 0 else None

    def smallest_eigenvalues(self, count: int) -> np.ndarray:
        """At most that many, without the copies that rounding and restarts make."""
        if self.eigenvalue_range is None:
            return np.zeros(0)
        values = self._eigenvalues(0, min(4 * count, len(self._tridiagonal[0])) - 1)
        return values[np.append(True, values[1:] > 1.001 * values[:-1])][:count]

    def _eigenvalues(self, first: int, last: int) -> np.ndarray:
        from scipy.linalg import eigvalsh_tridiagonal

        diagonal, beside = self._tridiagonal
        if not len(beside):
            return diagonal * self.eigenvalue_scale
        unit = diagonal.max()
        values = eigvalsh_tridiagonal(diagonal / unit, beside / unit, "i", (first, last), tol=1e-300)
        return values * (unit * self.eigenvalue_scale)

    @cached_property
    def _tridiagonal(self) -> tuple[np.ndarray, np.ndarray]:
        alphas, betas, steps = self.alphas, np.maximum(self.betas, 0.0), np.arange(len(self.alphas))
        # Far past convergence the coefficients are noise. Leaving steps out keeps the estimates inside the spectrum.
        kept = self.gammas > 1e-24 * self.gammas[np.maximum.accumulate(np.where(self.betas == 0, steps, 0))]
        kept[: self.spectrum_start] = False
        with np.errstate(all="ignore"):
            diagonal = 1 / alphas + betas / np.roll(alphas, 1)
            beside = np.where(np.roll(kept, 1), np.sqrt(betas) / np.roll(alphas, 1), 0.0)
        diagonal, beside = diagonal[kept], beside[kept][1:]
        return (diagonal, beside) if np.isfinite(diagonal).all() and np.isfinite(beside).all() else (steps[:0],) * 2

    @cached_property
    def error_history(self) -> np.ndarray:
        """Each step lowers the squared A-norm error by αγ (Hestenes and Stiefel), so later steps measure it."""
        squared = np.append(np.cumsum((self.alphas * self.gammas)[::-1])[::-1], 0.0) + self._remaining_error()
        whole = self.start_energy + squared[0]
        with np.errstate(all="ignore"):
            return np.where(squared == 0, 0.0, np.sqrt(squared / whole) if 0 < whole < math.inf else math.inf)

    def _remaining_error(self) -> float:
        """Meurant and Tichý's (2019) bound γ·φ/λ_min on the squared error, with the estimate of λ_min."""
        if self.gamma == 0:
            return 0.0
        if self.eigenvalue_range is None:
            return math.inf
        inverse_phi = 1.0
        if self.trust_direction:
            since_restart = self.gammas[np.flatnonzero(self.betas == 0)[-1] :]
            with np.errstate(all="ignore"):
                inverse_phi += float(np.sum(self.gamma / since_restart))
        return abs(self.gamma) / inverse_phi * self.eigenvalue_scale / self.eigenvalue_range[0]

    def likely_error(self) -> float:
        """The A-norm error, as if it were made of directions like the last. It is Meurant and Tichý's bound with the
        trace of T⁻¹ for 1/λ_min, which is larger and takes one pass.

        That knows only the modes that CG has met. The fewer digits it has gained, the more may be to come, and so the
        more weight has how far x still moved in the last tenth of the steps.
        """
        if not (self.gamma > 0 and len(self.alphas) > self.spectrum_start):
            return 0.0
        trace, phi, moved = _lanczos_sums(self.alphas, self.betas, self.gammas, self.spectrum_start)
        phi = phi / (phi + self.gamma / self.gammas[-1]) if self.trust_direction else 1.0
        bound = _SOFTER * math.sqrt(abs(self.gamma * trace * phi))
        return max(bound, min(math.sqrt(abs(moved)), bound * math.sqrt(self.relative_residual / _TRUSTED)))


@kernel
def _lanczos_sums(alphas: np.ndarray, betas: np.ndarray, gammas: np.ndarray, first: int) -> tuple[float, float, float]:
    """The largest trace of any cycle's T⁻¹; the last φ, which is r·Mr over p·M⁻¹p; and the squared movement."""
    largest = trace = moved = recent = 0.0
    phi = softness = 1.0
    for k in range(first, len(alphas)):
        is_kept = betas[k] > 0
        phi = phi / (phi + betas[k]) if is_kept else 1.0
        softness = alphas[k] / phi  # p·M⁻¹p over p·Ap
        trace, recent = trace * is_kept + softness, recent * is_kept
        largest = max(largest, trace)
        if 10 * (len(alphas) - k) <= len(alphas) - first:
            moved, recent = moved + alphas[k] * gammas[k] * (2 * recent + softness), recent + softness
    return largest, phi, moved / softness
