"""An interpreter for the assignments in a MATLAB file, which is never executed.

Only arithmetic on numbers and matrices is understood. Any other statement is refused, never skipped, as it might change
a unit. A struct's field is a variable with a dot in its name.
"""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np

from feedermarket_core.base.arrays import Floats, Ints
from feedermarket_core.base.errors import InputError

Value = Floats | str | None  # a matrix, text, or a cell array, whose content is not kept

_MOST_CELLS = 20_000_000  # made by all statements together
_MOST_NESTING = 40
_TOKEN = re.compile(
    r"""(?P<space>[^\S\n]+|[%\#][^\n]*|\.\.\.[^\n]*\n?|\ufeff|\x1a)
    |(?P<number>(?:[0-9]+(?:\.(?![*/^]|\.\.)[0-9]*)?|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?)
    |(?P<name>[A-Za-z]\w*(?:\.[A-Za-z]\w*)*)
    |(?P<text>(?<![\w)\]}'.])'(?:[^'\n]|'')*+'|"[^"\n]*")
    |(?P<mark>\.[*/^]|.|\n)""",
    re.VERBOSE,
)
_CONSTANTS = {"pi": math.pi, "Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan, "true": 1, "false": 0}
_FUNCTIONS: dict[str, Callable[[Floats], Floats]] = {
    **{name: getattr(np, name) for name in ("sqrt", "sin", "cos", "tan", "exp", "log", "log10", "abs")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan")},
}
_OPERATORS: dict[str, Callable[[Floats, Floats], Floats]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
}
_ENDS = ("\n", ";", ",", "")


class _Token(NamedTuple):
    kind: str
    text: str
    line: int
    spaced: bool  # whether white space comes before it


def _tokens(text: str) -> Iterator[_Token]:
    """The tokens of a script, without its comments. After the last come empty tokens, without end."""
    lines = text.split("\n")
    depth = 0  # of nested block comments
    for at, row in enumerate(lines):
        depth += row.strip() == "%{"
        if depth:
            depth -= row.strip() == "%}"
            lines[at] = ""
    line = 1
    spaced = False
    for match in _TOKEN.finditer("\n".join(lines)):
        if match.lastgroup != "space":
            yield _Token(match.lastgroup or "", match[0], line, spaced)
        spaced = match.lastgroup == "space"
        line += match[0].endswith("\n")
    while True:
        yield _Token("mark", "", line, True)


class MatlabScript:
    """A recursive-descent interpreter, which leaves the file's variables in `values`.

    `tables` are the functions that return named constants in order, such as `idx_bus`. The statement `define_constants`
    sets all of them.
    """

    def __init__(self, text: str, source: str, tables: Mapping[str, Mapping[str, int]]) -> None:
        self.values: dict[str, Value] = {}
        self.outputs: list[str] = []  # of the file's function
        self._structs: set[str] = set()  # the names that have a field
        self._text = text
        self._source = source
        self._tables = tables
        self._stream = _tokens(text)
        self._token, self._next = next(self._stream), next(self._stream)
        self._sizes: list[int] = []  # what `end` means in each index that is being read
        self._cells = self._depth = 0
        with np.errstate(all="ignore"):
            self._interpret()

    def _interpret(self) -> None:
        begun = False
        while self._token.text:
            if self._token.text in _ENDS:
                self._take()
                continue
            if self._token.text == "return":
                return
            if self._token.text == "function" and not begun:
                self._function_header()
            elif self._token.text in ("end", "endfunction") and self.outputs:
                return
            else:
                self._statement()
            if self._token.text not in _ENDS:
                self._fail(f"{self._token.text[:30]!r} is not expected here")
            begun = True

    def _function_header(self) -> None:
        self._take()
        self.outputs = self._names() if self._token.text == "[" else [self._name()]
        self._expect("=")
        while self._token.text not in ("\n", ";", ""):
            self._take()

    def _statement(self) -> None:
        if self._token.text == "[":
            names = self._names()
            self._expect("=")
            if (table := self._tables.get(self._token.text)) is None or len(names) > len(table):
                self._fail(f"only {', '.join(self._tables)} can give several values")
            self._take()
            if self._accept("("):
                self._expect(")")
            for name, value in zip(names, table.values(), strict=False):
                self._set(name, _scalar(value))
        elif self._accept("define_constants"):
            self.values |= {name: _scalar(value) for table in self._tables.values() for name, value in table.items()}
        else:
            name = self._name()
            if self._token.text == "(":
                self._assign_part(name)
            elif self._accept("="):
                if name in self._structs and name in self.outputs:
                    self._fail(f"it replaces the whole of {name}")
                self._set(name, self._value())
            else:
                self._fail("it is not an assignment")

    def _set(self, name: str, value: Value) -> None:
        self.values[name] = value
        struct, dot, _ = name.partition(".")
        if dot:
            self._structs.add(struct)

    def _assign_part(self, name: str) -> None:
        matrix = self._matrix_named(name)
        rows, columns = self._indices(matrix)
        self._expect("=")
        value = self._range()
        shape = (len(rows), len(columns))
        if value.size != 1 and value.shape != shape and not (1 in shape and value.shape[::-1] == shape):
            self._fail(f"{value.shape[0]} by {value.shape[1]} values do not fit {shape[0]} by {shape[1]} places")
        self._count_cells(matrix.size)
        self.values[name] = matrix = matrix.copy()
        matrix[np.ix_(rows, columns)] = value if value.size == 1 else value.reshape(shape)

    def _value(self) -> Value:
        if self._token.kind == "text":
            return self._take().text[1:-1]
        if self._token.text != "{":
            return self._range()
        depth = 0
        while depth := depth + {"{": 1, "}": -1}.get(self._take().text, 0):
            if not self._token.text:
                self._fail("a '{' is not closed")
        return None

    def _range(self, in_row: bool = False) -> Floats:
        parts = [self._sum(in_row)]
        while len(parts) < 3 and self._accept(":"):
            parts.append(self._sum(in_row))
        if len(parts) == 1:
            return parts[0]
        if any(part.size != 1 or not part.item().is_integer() for part in parts) or (parts[1] == 0 and parts[2:]):
            self._fail("a range must be of whole numbers")
        first, last = parts[0].item(), parts[-1].item()
        step = parts[1].item() if len(parts) == 3 else 1.0
        if math.isinf(last - first):
            self._fail("the ends of a range are too far apart")
        count = max((last - first) // step + 1, 0)
        self._count_cells(count)
        return first + step * np.arange(count)[None, :]

    def _sum(self, in_row: bool) -> Floats:
        value = self._product(in_row)
        # In a matrix, `1 -2` is two cells, while `1 - 2` and `1-2` are one.
        while self._token.text in ("+", "-") and not (in_row and self._token.spaced and not self._next.spaced):
            value = self._apply(self._take().text, value, self._product(in_row))
        return value

    def _product(self, in_row: bool) -> Floats:
        value = self._power(in_row)
        while self._token.text in ("*", "/", ".*", "./"):
            value = self._apply(self._take().text, value, self._power(in_row))
        return value

    def _power(self, in_row: bool) -> Floats:
        sign = self._sign()
        value = self._atom(in_row)
        while self._token.text in ("^", ".^", "'"):
            mark = self._take().text
            value = value.T if mark == "'" else self._apply(mark, value, self._sign() * self._atom(in_row))
        return value if sign == 1 else self._apply("*", _scalar(sign), value)

    def _sign(self) -> int:
        sign = 1
        while self._token.text in ("+", "-"):
            sign *= 1 if self._take().text == "+" else -1
        return sign

    def _apply(self, mark: str, left: Floats, right: Floats) -> Floats:
        scalars = (left.size == 1, right.size == 1)
        is_elementwise = {"*": any(scalars), "/": scalars[1], "^": all(scalars)}.get(mark, True)
        if not is_elementwise:
            self._fail(f"{mark!r} between matrices is not supported")
        if not any(scalars) and left.shape != right.shape:
            self._fail(f"the two sides of {mark!r} differ in size")
        self._count_cells(max(left.size, right.size))
        return _OPERATORS[mark[-1]](left, right)

    def _atom(self, in_row: bool) -> Floats:
        if self._token.kind == "number":
            return _scalar(float(self._take().text.lower().replace("d", "e")))
        self._depth += 1
        if self._depth > _MOST_NESTING:
            self._fail("brackets are nested too deeply")
        if self._accept("("):
            value = self._range()
            self._expect(")")
        elif self._accept("["):
            value = self._matrix()
        else:
            value = self._variable_or_call(in_row)
        self._depth -= 1
        return value

    def _variable_or_call(self, in_row: bool) -> Floats:
        name = self._name()
        called = self._token.text == "(" and not (in_row and self._token.spaced)
        if name not in self.values:
            if name == "end" and self._sizes:
                return _scalar(self._sizes[-1])
            if name in _CONSTANTS and not called:
                return _scalar(_CONSTANTS[name])
            if name in _FUNCTIONS and called:
                argument = self._atom(False)
                self._count_cells(argument.size)
                return _FUNCTIONS[name](argument)
        matrix = self._matrix_named(name)
        return matrix[np.ix_(*self._indices(matrix))] if called else matrix

    def _matrix_named(self, name: str) -> Floats:
        matrix = self.values.get(name)
        if not isinstance(matrix, np.ndarray):
            self._fail(f"{name[:30]!r} is not a number or a matrix that the file has set")
        return matrix

    def _indices(self, matrix: Floats) -> tuple[Ints, Ints]:
        self._expect("(")
        rows = self._index(matrix.shape[0])
        if not self._accept(","):
            self._fail("an index needs a row and a column")
        columns = self._index(matrix.shape[1])
        self._expect(")")
        self._count_cells(max(len(rows) * len(columns), len(rows), len(columns)))
        return rows, columns

    def _index(self, size: int) -> Ints:
        if self._accept(":"):
            return np.arange(size)
        self._sizes.append(size)
        index = self._range().ravel(order="F")
        self._sizes.pop()
        if not ((index >= 1) & (index <= size) & (index == np.round(index))).all():
            self._fail(f"an index is not a whole number from 1 to {size}")
        return index.astype(np.int64) - 1

    def _matrix(self) -> Floats:
        blocks: list[Floats] = []
        while not self._accept("]"):
            if self._token.text in ("\n", ";"):
                self._take()
            elif (block := self._row()).size:
                if blocks and block.shape[1] != blocks[0].shape[1]:
                    self._fail(f"this row has {block.shape[1]} values, and the first has {blocks[0].shape[1]}")
                blocks.append(block)
        return np.vstack(blocks) if blocks else np.zeros((0, 0))

    def _row(self) -> Floats:
        cells: list[Floats] = []
        commas = spaces = False
        while self._token.text not in ("\n", ";", "]"):
            if not self._token.text:
                self._fail("a '[' is not closed")
            if cells:
                comma = self._accept(",")
                if self._token.text in ("\n", ";", "]"):
                    break
                if not comma and not self._token.spaced:
                    self._fail(f"{self._token.text[:30]!r} is not expected here")
                commas |= comma and self._token.kind == "number" and not self._token.spaced
                spaces |= not comma
            cells.append(self._range(in_row=True))
        if commas and spaces:
            self._fail("values are set apart by both spaces and commas. Write decimals with a point")
        cells = [cell for cell in cells if cell.size]
        if len({len(cell) for cell in cells}) > 1:
            self._fail("the parts of this row differ in height")
        self._count_cells(sum(cell.size for cell in cells))
        return np.hstack(cells) if cells else np.zeros((0, 0))

    def _names(self) -> list[str]:
        self._expect("[")
        names = []
        while not self._accept("]"):
            names.append("~" if self._accept("~") else self._name())
            self._accept(",")
        return names

    def _name(self) -> str:
        if self._token.kind != "name":
            self._fail(f"{self._token.text.strip()[:30] or 'the end of the line'!r} is not expected here")
        return self._take().text

    def _take(self) -> _Token:
        taken, self._token, self._next = self._token, self._next, next(self._stream)
        return taken

    def _accept(self, text: str) -> bool:
        if found := self._token.text == text:
            self._take()
        return found

    def _expect(self, text: str) -> None:
        if not self._accept(text):
            self._fail(f"{text!r} is expected")

    def _count_cells(self, cells: float) -> None:
        """Count computed values against a limit, so that a short file cannot exhaust the memory."""
        self._cells += int(min(cells, _MOST_CELLS + 1))
        if self._cells > _MOST_CELLS:
            self._fail(f"the file computes more than the limit of {_MOST_CELLS:,} values")

    def _fail(self, cause: str) -> NoReturn:
        written = " ".join(self._text.split("\n")[self._token.line - 1].split())[:80]
        raise InputError(
            f"{self._source} line {self._token.line}: cannot follow {written!r}: {cause}. The file is never executed. "
            "If it is sound, load it in MATPOWER and write it out with savecase."
        )


def _scalar(value: Any) -> Floats:
    """A number as a 1 by 1 matrix."""
    return np.array(value, dtype=float, ndmin=2)
