"""One reader for every table that users bring: delimited text, Excel or Parquet, plain, zipped or gzipped.

    table = read_table(path, known=["from", "to", "r_ohm"])
    r_ohm = table.numbers(table.require("r_ohm", "r"))
    raise InputError(f"{table.place(row)}: ...")  # "lines.csv line 14: ..."

Columns are addressed by position and rows count from 0 below the header. Every cell is held as trimmed text, so each
kind of file goes through the same checks. All faults are InputErrors that name the file, the line and the value.
"""

from feedermarket_core.readers.table.files import read_sheets, read_table
from feedermarket_core.readers.table.rows import Rows
from feedermarket_core.readers.table.table import InputTable, TableOptions, name_key
from feedermarket_core.readers.table.times import Times

__all__ = ["InputTable", "Rows", "TableOptions", "Times", "name_key", "read_sheets", "read_table"]
