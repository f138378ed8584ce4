"""Numba plumbing: the kernel decorators with their cache, bound calls, and portable SIMD operations."""

from parcg.compiled.decorators import inlined, kernel, setup_kernel, sweep

__all__ = ["inlined", "kernel", "setup_kernel", "sweep"]
