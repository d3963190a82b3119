"""The types in which the modules here pass columns of tables to each other."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from feedermarket_core.base.arrays import Floats

# One round's rows of a table, by the name of each column. `arrow.to_arrow` says which values a column may hold.
Columns = dict[str, Any]

# Given the names of a table and of a column, it returns the whole column as an array.
ColumnReader = Callable[[str, str], Any]

# Given the names of a table and of some columns, it yields those columns as arrays, in pieces of whole rounds.
PieceReader = Callable[[str, list[str]], Iterable[Sequence[Floats]]]
