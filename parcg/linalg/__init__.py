"""Distributed vectors, operators and matrices."""
