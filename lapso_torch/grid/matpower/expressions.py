"""The arithmetic that case files use, evaluated on 2-D arrays. No text is ever run as code."""

import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from lapso_torch.grid.limits import MAX_MATRIX_ENTRIES

Array = np.ndarray


class UnsupportedSyntax(Exception):
    """MATLAB that this reader does not know, or that MATLAB itself would refuse."""


class TooLarge(UnsupportedSyntax):
    """A file that makes more numbers than any case needs."""

    def __init__(self) -> None:
        super().__init__(f"the file's matrices together hold more than {MAX_MATRIX_ENTRIES:,} numbers")


class Budget:
    """How many more numbers a file may create. Intermediate results count, as they take memory too."""

    def __init__(self) -> None:
        self.left = MAX_MATRIX_ENTRIES

    def spend(self, count: int) -> None:
        self.left -= count
        if self.left < 0:
            raise TooLarge

    def counted(self, matrix: Array) -> Array:
        self.spend(matrix.size)
        return matrix


_TOKEN = re.compile(
    r"(?P<space>[ \t]*)(?P<token>"
    r"(?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?|[A-Za-z]\w*(?:\.[A-Za-z]\w*)*"
    r"|\.[*/^']|[<>=~]=|&&|\|\||[^ \t])",
    re.ASCII,
)
_PLAIN_NUMBERS = re.compile(r"(?:[-+\d.eE\s,;]++|Inf|inf|NaN|nan)*+", re.ASCII)
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "true": 1, "false": 0}
_ELEMENTWISE: dict[str, Callable[..., Array]] = {
    **{"+": np.add, "-": np.subtract, ".*": np.multiply, "./": np.divide, ".^": np.power},
    **{"*": np.multiply, "/": np.divide, "^": np.power},
    **{"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal},
    **{"==": np.equal, "~=": np.not_equal},
    **{"&": np.logical_and, "&&": np.logical_and, "|": np.logical_or, "||": np.logical_or},
}
# From the loosest binding to the tightest. Signs and powers bind tighter still.
_LEVELS = (
    ("||",),
    ("&&",),
    ("|",),
    ("&",),
    ("<", "<=", ">", ">=", "==", "~="),
    (":",),
    ("+", "-"),
    ("*", "/", ".*", "./"),
)


def _check_size(*shape: float) -> None:
    """Refuse, before it is made, a matrix that is past the limit by itself."""
    if not np.prod(shape, dtype=float) <= MAX_MATRIX_ENTRIES:
        raise TooLarge


def _full(value: float, rows: Array, columns: Array | None = None) -> Array:
    shape = (rows.item(), (rows if columns is None else columns).item())
    _check_size(*shape)
    return np.full((int(shape[0]), int(shape[1])), value)


def _find(mask: Array) -> Array:
    return np.flatnonzero(mask.T).reshape((1, -1) if len(mask) == 1 else (-1, 1)) + 1.0


def _of_floats(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda values: function(values.astype(float))


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _of_floats(getattr(np, name)) for name in ("sqrt", "abs", "exp", "log", "floor", "ceil")},
    **{name: _of_floats(getattr(np, name)) for name in ("sin", "cos", "tan", "asin", "acos", "atan")},
    **{name: _of_floats(getattr(np, name)) for name in ("isinf", "isnan")},
    "zeros": partial(_full, 0.0),
    "ones": partial(_full, 1.0),
    "size": lambda values, axis: float({1: len(values), 2: values.shape[1]}[axis.item()]),
    "find": _find,
}


def evaluate(text: str, variables: Mapping[str, Array], budget: Budget, *, ragged: bool = False) -> Array:
    """Evaluate an expression. With `ragged`, short rows of a plain table are padded with NaN."""
    body = text.strip()
    if body.startswith("[") and body.endswith("]") and _PLAIN_NUMBERS.fullmatch(body, 1, len(body) - 1):
        try:
            return budget.counted(_table(_plain_rows(body[1:-1], budget.left), ragged))
        except ValueError:
            pass  # arithmetic such as `1 - 2`, which the parser below reads
    parser = _Parser(body, variables, budget)
    # Counted even if it is only another name for a matrix, since a later assignment to a part copies it.
    return budget.counted(parser.whole(parser.expression))


def subscripts(
    text: str, target: Array, variables: Mapping[str, Array], budget: Budget
) -> tuple[Array, Array]:
    """Return the rows and columns of `target`, from 0, that "(rows, columns)" selects."""
    parser = _Parser(text.strip(), variables, budget)
    return parser.whole(lambda: parser.subscripts(target))


def _plain_rows(text: str, most: int) -> list[list[float]]:
    rows = []
    for line in re.finditer(r"[^;\n]+", text):
        words = line[0].replace(",", " ").split(maxsplit=most)
        if (most := most - len(words)) < 0:
            raise TooLarge
        if words:
            rows.append(list(map(float, words)))
    return rows


def _table(rows: list[list[float]], ragged: bool) -> Array:
    lengths = [len(row) for row in rows]
    _check_size(len(rows), width := max(lengths, default=0))
    if not ragged and len(set(lengths)) > 1:
        usual = int(np.bincount(lengths).argmax())
        odd = next(row for row, length in enumerate(lengths) if length != usual)
        raise UnsupportedSyntax(f"its row {odd + 1} has {lengths[odd]} numbers where others have {usual}")
    return np.array([row + [np.nan] * (width - len(row)) for row in rows]).reshape(len(rows), width)


def _apply(operator: str, left: Array, right: Array) -> Array:
    is_matrix_algebra = {
        "*": left.size != 1 and right.size != 1,
        "/": right.size != 1,
        "^": left.size != 1 or right.size != 1,
    }
    if is_matrix_algebra.get(operator):
        raise UnsupportedSyntax(f"`{operator}` between matrices is not supported")
    _check_size(*np.broadcast_shapes(left.shape, right.shape))
    return _ELEMENTWISE[operator](left.astype(float), right.astype(float))


def _range(first: Array, *rest: Array) -> Array:
    start, stop, step = first.item(), rest[-1].item(), rest[0].item() if len(rest) == 2 else 1.0
    _check_size(count := np.floor((stop - start) / step + 1e-10) + 1)
    return start + step * np.arange(max(int(count), 0), dtype=float)[None]


def _joined(parts: list[Array], axis: int) -> Array:
    filled = [part for part in parts if part.size]
    return np.concatenate(filled, axis=axis) if filled else np.zeros((0, 0))


class _Parser:
    """A recursive-descent parser that evaluates as it reads."""

    def __init__(self, text: str, variables: Mapping[str, Array], budget: Budget) -> None:
        budget.spend(len(text))  # its tokens take more memory than as many numbers
        self.budget = budget
        self.tokens = [(bool(m["space"]), m["token"]) for m in _TOKEN.finditer(text)] + [(False, "")] * 2
        self.position = 0
        self.variables = variables
        self.in_matrix = False  # where a space separates elements
        self.last_index: int | None = None  # what `end` stands for

    def whole(self, read: Callable[[], Any]) -> Any:
        try:
            with np.errstate(all="ignore"):
                value = read()
        except (ValueError, TypeError, KeyError, ArithmeticError, RecursionError):
            raise UnsupportedSyntax("its sizes or arguments do not fit together") from None
        self.expect("")
        return value

    def peek(self) -> str:
        return self.tokens[self.position][1]

    def take(self) -> str:
        self.position += 1
        return self.tokens[self.position - 1][1]

    def expect(self, token: str) -> None:
        if self.peek() != token:
            raise self.unexpected()
        self.take()

    def unexpected(self) -> UnsupportedSyntax:
        return UnsupportedSyntax(f"`{self.peek()}` is unexpected" if self.peek() else "it ends too early")

    def starts_an_element(self) -> bool:
        """In a matrix, `a -b` and `a (b)` are two elements, while `a - b` and `a(b)` are one."""
        (spaced, token), (spaced_after, _) = self.tokens[self.position : self.position + 2]
        return self.in_matrix and spaced and (token == "(" or (token in ("+", "-") and not spaced_after))

    def expression(self, level: int = 0) -> Array:
        if level == len(_LEVELS):
            return self.signed(self.power)
        values = [self.expression(level + 1)]
        while self.peek() in _LEVELS[level] and not self.starts_an_element():
            operator, right = self.take(), self.expression(level + 1)
            values = [*values, right] if operator == ":" else [self.apply(operator, values[0], right)]
        if len(values) > 3:
            raise UnsupportedSyntax("a range has more than three parts")
        return self.budget.counted(_range(*values)) if len(values) > 1 else values[0]

    def apply(self, operator: str, left: Array, right: Array) -> Array:
        return self.budget.counted(_apply(operator, left, right))

    def signed(self, operand: Callable[[], Array]) -> Array:
        if self.peek() not in ("+", "-", "~"):
            return operand()
        sign, value = self.take(), self.signed(operand)
        return self.budget.counted(value == 0 if sign == "~" else value * float(f"{sign}1"))

    def power(self) -> Array:
        value = self.operand()
        while self.peek() in ("^", ".^", "'", ".'"):
            operator = self.take()
            value = value.T if "'" in operator else self.apply(operator, value, self.signed(self.operand))
        return value

    def operand(self) -> Array:
        token = self.peek()
        if token in ("(", "["):
            return self.enclosed(self.matrix) if token == "[" else self.enclosed(self.expression)
        if re.match(r"\.?\d", token, re.ASCII):
            return np.array([[float(self.take().lower().replace("d", "e"))]])
        if not token[:1].isalpha():
            raise self.unexpected()
        return self.named(self.take())

    def enclosed(self, read: Callable[[], Any]) -> Any:
        opening, outside = self.take(), self.in_matrix
        self.in_matrix = opening == "["
        value = read()
        self.in_matrix = outside
        self.expect("]" if opening == "[" else ")")
        return value

    def named(self, name: str) -> Array:
        called = self.peek() == "(" and not self.starts_an_element()
        if name in self.variables:
            value = self.variables[name]
            return value[np.ix_(*self.subscripts(value))] if called else value
        if called and name in _FUNCTIONS:
            return self.budget.counted(np.atleast_2d(_FUNCTIONS[name](*self.enclosed(self.arguments))))
        constant = self.last_index if name == "end" else _CONSTANTS.get(name)
        if constant is None:
            raise UnsupportedSyntax(f"`{name}` is not known")
        return np.array([[constant]], dtype=bool if name in ("true", "false") else float)

    def arguments(self) -> list[Array]:
        values = [self.expression()]
        while self.peek() == ",":
            self.take()
            values.append(self.expression())
        return values

    def matrix(self) -> Array:
        rows: list[list[Array]] = [[]]
        while self.peek() not in ("]", ""):
            if self.peek() not in (",", ";", "\n"):
                rows[-1].append(self.expression())
            elif self.take() != ",":
                rows.append([])
        self.budget.spend(sum(part.size for row in rows for part in row))
        return _joined([_joined(row, axis=1) for row in rows], axis=0)

    def subscripts(self, target: Array) -> tuple[Array, Array]:
        def both() -> tuple[Array, Array]:
            rows = self.subscript(len(target))
            if self.peek() != ",":
                raise UnsupportedSyntax("an index needs both a row and a column")
            self.take()
            return rows, self.subscript(target.shape[1])

        rows, columns = self.enclosed(both)
        self.budget.spend(len(rows) * len(columns))
        return rows, columns

    def subscript(self, size: int) -> Array:
        if self.peek() == ":":
            self.take()
            return np.arange(size)
        outside, self.last_index = self.last_index, size
        chosen = self.expression()
        self.last_index = outside
        chosen = (_find(chosen) if chosen.dtype == bool else chosen).ravel(order="F")
        if not ((chosen >= 1) & (chosen <= size) & (chosen % 1 == 0)).all():
            raise UnsupportedSyntax(f"an index is outside 1 to {size}")
        return chosen.astype(int) - 1
