"""Reads the vector files that a problem file names, and keeps an account of the columns that were used."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from parcg.cli.config.sources import VectorFile
from parcg.errors import InputError
from parcg.parallel.ownership import Ownership

_WORDS = {"rhs": "manufactured, ones, random", "initial_guess": "zeros", "nullspace": "none, constant"}


class VectorFiles:
    """`labels` are those that the matrix's file gave its rows."""

    def __init__(self, ownership: Ownership, labels: np.ndarray | None = None) -> None:
        self._ownership, self._labels = ownership, labels
        self.notes: list[str] = []

    def read(self, key: str, source: os.PathLike[str], block_sizes: Sequence[int] = ()) -> np.ndarray:
        """This rank's rows of the file that is the value of `key`. Only coordinates have `block_sizes`. Collective."""
        from parcg.io.vectors import read_vectors

        path, columns = Path(source), source.columns if isinstance(source, VectorFile) else None
        try:
            return read_vectors(
                path, self._ownership, block_sizes, columns=columns, labels=self._labels,
                report=lambda note: self.notes.append(note if note.startswith("Warning") else f"{key}: {note}"),
            )  # fmt: skip
        except InputError as error:
            if key in _WORDS and not path.suffix and str(error).startswith(f"Cannot read {path}: No such"):
                raise InputError(
                    f"{key} must be a file or one of {_WORDS[key]}, but there is no file {path}."
                ) from None
            raise
