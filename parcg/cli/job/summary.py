"""The text that a linear solve prints before and after its iterations."""

from collections import Counter
from typing import Any

from parcg.cli.config.settings import Settings
from parcg.cli.config.sources import MatrixFile
from parcg.cli.config.yaml_file import to_plain
from parcg.cli.job.finishing import comparison
from parcg.linalg.layout import Layout


def describe_matrix(settings: Settings, rows: int, nonzeros: int | None, layout: Layout | None) -> str:
    source = settings.matrix
    keys = to_plain(source)
    name = str(source.file) if isinstance(source, MatrixFile) else keys.get("python") or keys["gallery"]
    if layout is None:
        return f"matrix: {name}, {rows:,} rows, matrix-free"
    lines = [f"matrix: {name}, {rows:,} rows, {nonzeros:,} nonzeros"]
    formats = Counter(storage for storage, count in zip(layout.storage, layout.rows, strict=True) if count)
    shares = (f"{storage} on {ranks} rank{'s' * (ranks > 1)}" for storage, ranks in formats.most_common())
    lines.append(
        f"storage: {', '.join(formats if len(formats) == 1 else shares)}{', rows reordered' * layout.reordered} "
        f"({sum(layout.matrix_bytes) / max(nonzeros or 0, 1):.1f} bytes a nonzero, chosen to move the fewest)"
    )
    if len(layout.rows) > 1:
        lines.append(
            f"partition: {settings.partition}; halo volume {layout.halo_volume:,} values a product "
            f"({layout.halo_volume / sum(layout.rows):.1%} of the rows), imbalance {layout.imbalance:.2f}"
        )
    if layout.has_large_halo and settings.partition == "rows":
        lines.append(
            "  The halo is very large, since neighbouring unknowns have distant numbers. Try partition: graph."
        )
    return "\n".join(lines)


def describe_outcome(record: dict[str, Any]) -> str:
    lines, seconds = [record["message"]], record["seconds"]
    if record["error_estimate"] is not None:
        lines.append(f"error estimate: {record['error_estimate']:.1e} in the 2-norm, relative to the solution")
    if record["relative_error"] is not None:
        lines.append(f"error: {record['relative_error']:.2e} in the 2-norm, relative to the known solution")
    if record["condition_number"] is not None:
        lines.append(f"condition number: about {record['condition_number']:.3g}, with the preconditioner")
    phases = {"input": "read", "loading kernels": "compile", "set-up": "setup", "solve": "solve", "output": "write"}
    lines.append(f"seconds: {', '.join(f'{label} {seconds[key]:.3f}' for label, key in phases.items())}")
    return "\n".join(lines)


def side_by_side(record: dict[str, Any]) -> str:
    """Both solvers' figures, and the verdict."""
    theirs, seconds = record["validation"], record["seconds"]
    verdict = f"Validation {theirs['status']}: {theirs['message']}"
    if theirs["iterations"] is None:
        return verdict
    table = [
        ("", "parcg", "PETSc", ""),
        ("method", record["method"], "cg", ""),
        ("preconditioner", record["preconditioner"], theirs["preconditioner"], ""),
        ("iterations", record["iterations"], theirs["iterations"], ","),
        ("relative residual", record["relative_residual"], theirs["relative_residual"], ".2e"),
        ("set-up seconds", seconds["setup"], theirs["setup_seconds"], ".3f"),
        ("solve seconds", seconds["solve"], theirs["solve_seconds"], ".3f"),
    ]
    return f"{comparison(table)}\n{verdict}"
