"""The forms of the problem file's keys that name matrices and vectors. Importing this does not start MPI."""

from pathlib import Path
from typing import Annotated, ClassVar

import msgspec

from parcg.cli.config.python_source import PythonSource
from parcg.gallery.options import AnyMatrixOptions


class MatrixFile(msgspec.Struct, kw_only=True):
    """A matrix file. `variable` names the matrix in a MAT file that has several."""

    shorthand: ClassVar[str] = "file"
    file: Path
    variable: str | None = None


class VectorFile(msgspec.Struct, kw_only=True):
    """A file of vectors. `columns` picks some, by header or by number from 0."""

    shorthand: ClassVar[str] = "file"
    file: Path
    columns: Annotated[tuple[int | str, ...], msgspec.Meta(min_length=1)] | None = None

    def __fspath__(self) -> str:
        return str(self.file)


VectorSource = Path | VectorFile  # either is an os.PathLike
MatrixSource = MatrixFile | AnyMatrixOptions | PythonSource
