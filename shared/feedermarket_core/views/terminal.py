"""A table as text for the terminal."""

import textwrap

from feedermarket_core.views.blocks import Table
from feedermarket_core.views.words import printable

_WIDTH = 110  # of the sentences above a table


def table_text(table: Table) -> str:
    """The table under its leading sentences, with the figures aligned to the right."""
    header = [table.columns[0] or table.title, *table.columns[1:]]
    lines = [[printable(cell) for cell in row] for row in (header, *table.rows)]
    first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    aligned = ["  ".join([label.ljust(first), *map(str.rjust, cells, widths)]).rstrip() for label, *cells in lines]
    return "\n".join([*textwrap.wrap(printable(table.lead), _WIDTH), *aligned])
