"""Fills in the templates, which escape every value."""

from collections.abc import Iterator
from typing import Any

import jinja2

from parcg import __version__

_MISSING = "–"


def render(template: str, **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("parcg.cli.report"), autoescape=True, undefined=jinja2.StrictUndefined,
        trim_blocks=True, lstrip_blocks=True,
    )  # fmt: skip
    environment.filters |= {"number": _number, "duration": _duration, "dotted": _dotted}
    return environment.get_template(template).render(version=__version__, **values)


def _number(value: float | None, form: str = ",") -> str:
    return _MISSING if value is None else format(value, form)


def _duration(seconds: float | None) -> str:
    if seconds is None:
        return _MISSING
    scale, unit = next(
        (pair for pair in ((1, "s"), (1e-3, "ms"), (1e-6, "µs")) if seconds >= 0.9995 * pair[0]), (1e-9, "ns")
    )
    value = seconds / scale
    return f"{value:,.{0 if value >= 99.95 else 1 if value >= 9.995 else 2}f} {unit}" if seconds else "0"


def _dotted(settings: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Nested settings as the keys that `--set` takes, and their values."""
    for key, value in settings.items():
        if isinstance(value, dict) and value:
            yield from _dotted(value, f"{prefix}{key}.")
        elif value not in (None, [], {}):
            text = str(value)
            yield prefix + key, text if len(text) <= 400 else f"{text[:400]}…"
