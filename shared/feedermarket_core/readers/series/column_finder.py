"""Match the keys of the settings `columns` and `where` to the columns of a table."""

import re

from feedermarket_core.readers.table import name_key


class ColumnFinder:
    """Finds the columns that a key of the settings means.

    Each column may have several `names`. The first column has `first_position`, which is None for channels.
    """

    def __init__(self, names: list[tuple[str, ...]], first_position: int | None) -> None:
        self.names = names
        self._positions = range(0) if first_position is None else range(first_position, first_position + len(names))
        self._exactly: dict[str, list[int]] = {}
        self._loosely: dict[str, list[int]] = {}
        for column, aliases in enumerate(names):
            for name in set(filter(None, aliases)):
                self._exactly.setdefault(name, []).append(column)
                self._loosely.setdefault(name_key(name), []).append(column)

    def find(self, key: str) -> list[int]:
        """The columns that a key matches.

        The key is tried, in turn, as an exact name, a pattern with *, a position such as "#3", a name in any letter
        case, and a bare position such as "3".
        """
        if key in self._exactly:
            return self._exactly[key]
        if "*" in key:
            return [column for column, aliases in enumerate(self.names) if fits_pattern(key, aliases[0])]
        number = re.fullmatch(r"#?([0-9]{1,6})", key)
        by_position = [self._positions.index(int(number[1]))] if number and int(number[1]) in self._positions else []
        return by_position if key.startswith("#") and by_position else self._loosely.get(name_key(key), by_position)


def fits_pattern(pattern: str, name: str) -> bool:
    """Whether a name matches a pattern in which * stands for any text, ignoring case."""
    first, *middle, last = pattern.casefold().split("*")
    rest = name.casefold()
    if not rest.startswith(first):
        return False
    rest = rest.removeprefix(first)
    for piece in filter(None, middle):
        _, found, rest = rest.partition(piece)
        if not found:
            return False
    return rest.endswith(last)
