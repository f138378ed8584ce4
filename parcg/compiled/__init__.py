"""Numba plumbing: the kernel decorators with their cache, and portable SIMD operations."""

from parcg.compiled.decorators import kernel, setup_kernel, shortcut, sweep

__all__ = ["kernel", "setup_kernel", "shortcut", "sweep"]
