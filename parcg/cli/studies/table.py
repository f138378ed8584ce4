"""From a study's records to speed-ups and efficiencies, and the files that hold them."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import median

import msgspec

from parcg.cli.report.summary import SUMMARY_FILE, Point, Summary
from parcg.cli.timing.files import Record, write_json, write_whole

_FINISHED = ("converged", "inaccurate")


def scaling_points(records: dict[tuple[str, int], Record]) -> list[Point]:
    """`records` are by method and ranks. Each method is compared with its own measured run on the fewest ranks."""
    points = [_point(method, ranks, record) for (method, ranks), record in records.items()]
    for point in points:
        timed = [other for other in points if other.method == point.method and other.iterations]
        if point.iterations:
            _compare(point, min(timed, key=lambda other: other.ranks))
    return points


def _point(method: str, ranks: int, record: Record) -> Point:
    point = Point(method=method, ranks=ranks, status=record.status, note=record.message)
    if (measured := record.measurement) is None:
        return point
    times = [repeat.solve for repeat in measured.repeats]
    return msgspec.structs.replace(
        point, rows=measured.rows, iterations=measured.iterations, seconds=measured.seconds,
        seconds_min=min(times), seconds_max=max(times),
        seconds_per_iteration=measured.seconds / measured.iterations if measured.iterations else None,
        setup=median(repeat.setup for repeat in measured.repeats), relative_residual=measured.relative_residual,
        oversubscribed=measured.machine.oversubscribed, nodes=measured.machine.nodes, ghosts=measured.halo.ghosts,
        processor_share=measured.processor_share, **measured.phases,
    )  # fmt: skip


def _compare(point: Point, base: Point) -> None:
    """Rows solved a second, over the baseline's. So a weak study's sizes need not be exact multiples."""
    assert point.rows and point.seconds and point.iterations and base.rows and base.seconds and base.iterations
    speedup, ideal = (point.rows / base.rows) * (base.seconds / point.seconds), point.ranks / base.ranks
    point.efficiency_per_iteration = speedup / ideal * point.iterations / base.iterations
    notes = []
    if point.oversubscribed:
        notes.append("Oversubscribed: not meaningful for speed-up.")
    elif point.is_disturbed:
        notes.append(f"Disturbed: a rank had its core for only {point.processor_share:.0%} of the time.")
    if point.status == base.status or (point.status in _FINISHED and base.status in _FINISHED):
        point.speedup, point.efficiency = speedup, speedup / ideal
    else:
        notes.append(f"No speed-up is given, since the run on {base.ranks} rank(s) ended otherwise: {base.status}.")
    point.note = " ".join([*notes, point.note]).strip()


def scaling_csv(points: Sequence[Point]) -> bytes:
    return _csv([Point.__struct_fields__, *map(msgspec.structs.astuple, points)])


def write_tables(directory: Path, summary: Summary) -> None:
    write_whole(directory / "scaling.csv", scaling_csv(summary.points))
    if (model := summary.projection) is None:
        (directory / "projection.csv").unlink(missing_ok=True)
    else:
        header = "method", "ranks", "rows", "ghosts", "neighbours", "projected_seconds_per_iteration"
        cases = model.ranks, model.rows, model.ghosts, model.neighbours
        rows = [(curve.method, *row) for curve in model.curves for row in zip(*cases, curve.seconds, strict=True)]
        write_whole(directory / "projection.csv", _csv([header, *rows]))
    write_json(directory / SUMMARY_FILE, summary)


def _csv(rows: Iterable[Iterable[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([_cell(value) for value in row] for row in rows)
    return text.getvalue().encode(errors="replace")


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, str):
        text = " ".join(value.split())
        return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text  # a spreadsheet would run it as a formula
    return value
