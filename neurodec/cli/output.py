"""How commands print their results."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from neurodec.files import to_json


def print_json(document: Mapping[str, Any]) -> None:
    print(to_json(document))


def printable(value: object) -> str:
    """The text of `value`, with the control characters that would act on a terminal spelt out."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Cells are shown as text, never read as markup, and never cut short in a pipe."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for title in header:
        table.add_column(Text(printable(title)), overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    console = Console()
    if console.is_terminal:
        console.print(table)
        return
    with (wide := Console(width=400)).capture() as text:
        wide.print(table)
    print("\n".join(line.rstrip() for line in text.get().splitlines()))
