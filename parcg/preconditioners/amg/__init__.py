"""Smoothed-aggregation multigrid (Vaněk, Mandel and Brezina, 1996), one stage a file."""
