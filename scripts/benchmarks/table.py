"""Markdown tables, printed a row at a time."""


class Table:
    def __init__(self, title: str, *columns: str, visible: bool = True) -> None:
        self._visible = visible
        if visible:
            print(f"\n### {title}\n\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|", flush=True)

    def add(self, *cells: object) -> None:
        if self._visible:
            print(f"| {' | '.join(map(_text, cells))} |", flush=True)


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return f"{cell:,.0f}" if abs(cell) >= 100 else f"{cell:#.3g}"
    return f"{cell:,}" if isinstance(cell, int) else str(cell)
