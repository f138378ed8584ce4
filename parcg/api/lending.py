"""A Solver's preconditioner in the hands of other solvers."""

from typing import Any

import numpy as np

from parcg.solvers.engine import Engine

_WIDTHS = (1, 2, 4, 8)  # of the blocks that share a cycle; each has kernels of its own to compile


def as_linear_operator(engine: Engine) -> Any:
    from scipy.sparse.linalg import LinearOperator

    def apply(values: np.ndarray) -> np.ndarray:
        with engine.backend.one_at_a_time:
            return precondition(engine, np.asarray(values))

    backend = engine.backend
    shape, dtype = (backend.ownership.local_size,) * 2, complex if backend.is_complex else float
    return LinearOperator(shape, matvec=apply, rmatvec=apply, matmat=apply, rmatmat=apply, dtype=dtype)


def precondition(engine: Engine, values: np.ndarray) -> np.ndarray:
    """For this rank's part of a vector, or its rows of a block, in the user's numbering. Collective."""
    engine.follow_matrix()
    block = values[:, None] if values.ndim == 1 else values
    rows, width = block.shape
    if engine.backend.is_complex:  # a row for each part
        both = np.hstack([block, 1j * block])  # M may be only real-linear; (M b - i M ib) / 2 is complex-linear
        parts = _in_blocks(engine, np.stack([both.real, both.imag], axis=1).reshape(2 * rows, 2 * width))
        plain, rotated = np.hsplit(parts[::2] + 1j * parts[1::2], 2)
        image = (plain - 1j * rotated) / 2
    elif engine.backend.team.any(np.iscomplexobj(block)):  # a column for each part
        image = _in_blocks(engine, np.ascontiguousarray(block, complex).view(float)).view(complex)
    else:
        image = _in_blocks(engine, block)
    return image.reshape(values.shape)


@np.errstate(all="ignore")  # the borrower sees any NaN
def _in_blocks(engine: Engine, block: np.ndarray) -> np.ndarray:
    M, numbering, null = engine.M, engine.backend.numbering, engine.nullspace
    conversion, widest = engine.backend.map.conversion, _WIDTHS[-1] if M.takes_columns else 1
    image = np.empty(block.shape)

    def project(columns: np.ndarray) -> None:
        if conversion is not None:
            columns[conversion.fixed] = 0.0
        if null is not None:
            for column in columns.T:
                null.remove_from(column)

    for first in range(0, block.shape[1], widest):
        given = numbering.to_working(block[:, first : first + widest])
        count = given.shape[1]
        x = np.zeros((len(given), next(width for width in _WIDTHS if width >= count)))
        x[:, :count], out = given, np.empty_like(x)
        project(x)
        M.apply(*((x[:, 0], out[:, 0]) if count == 1 else (x, out)))
        project(out)
        out = M.eigenvalue_scale * out[:, :count]
        if conversion is not None:  # the user's signs, and the fixed rows solved exactly
            out = conversion.signs[:, None] * conversion.satisfy(given, out)
        image[:, first : first + count] = numbering.to_user(out)
    return image
