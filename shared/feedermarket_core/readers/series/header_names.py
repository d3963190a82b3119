"""The names of the columns, from a header of one row or of several."""

from feedermarket_core.readers.series import names
from feedermarket_core.readers.series.shapes import COLUMNS_SEARCHED


def is_row_of_units(cells: list[str]) -> bool:
    filled = [cell for cell in cells[:COLUMNS_SEARCHED] if cell]
    units = sum(map(names.unit_alone, filled))
    return units > 0 and 2 * units >= len(filled) - 1


def column_names(block: list[list[str]], header: int) -> tuple[list[str], list[str]]:
    """Each column's name, and the same with its unit, from the rows of a header. Row `header` has the names."""
    width = max(map(len, block[header:]))
    grid = [(row + [""] * width)[:width] for row in block]
    is_units = [row != header and is_row_of_units(cells) for row, cells in enumerate(block)]
    worded = [cells for cells, units in zip(grid, is_units, strict=True) if not units]
    plain = grid[header]
    if _repeats(plain) and len(worded) > 1:  # each meter's name may stand above the names of its flows
        stacked = [_merged_cells_filled(cells, plain) for cells in worded]
        stacked = [cells for cells in stacked if len(set(filter(None, cells))) > 1]
        joined = [" ".join(dict.fromkeys(filter(None, parts))) for parts in zip(*stacked, strict=True)]
        plain = joined if joined and not _repeats(joined) else plain
    below = [cells for cells, units in zip(grid[header + 1 :], is_units[header + 1 :], strict=True) if not units]
    plain = [name or next((cells[at] for cells in below if cells[at]), "") for at, name in enumerate(plain)]
    full = list(plain)
    for row, cells in enumerate(grid):
        if row > header or is_units[row]:
            for at, cell in enumerate(cells):
                if f" {cell} " not in f" {plain[at]} ":
                    full[at] = f"{full[at]} {_as_unit(cell)}".strip()
    return plain, full


def _as_unit(cell: str) -> str:
    """What a cell of the header adds to the name of its column: a unit, another quantity or a clock, or nothing."""
    meaning = names.meaning(cell)
    if meaning.other or cell == "UTC":
        return cell
    return meaning.unit or (f"[{cell.strip('[]() ')}]" if names.unit_alone(cell) else "")


def _repeats(cells: list[str]) -> bool:
    filled = list(filter(None, cells))
    return len(set(filled)) < len(filled)


def _merged_cells_filled(cells: list[str], named: list[str]) -> list[str]:
    """A row in which each blank above a name repeats the cell on its left, as merged cells are saved."""
    filled = list(cells)
    for at in range(2, len(filled)):
        if named[at] and not filled[at]:
            filled[at] = filled[at - 1]
    return filled
