"""The simple expressions of a Spark plan, evaluated on Arrow columns with Spark's rules for nulls and NaN."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, TypeAlias

import pyarrow as pa
import pyarrow.compute as pc

from glmspark.engines.pruning import Ranges, reaches
from glmspark.io.base import as_numbers, decoded

Values: TypeAlias = pa.Array | pa.Scalar
"""A scalar stands for every row."""

COMPARISONS = {
    "EqualTo": pc.equal,
    "LessThan": pc.less,
    "LessThanOrEqual": pc.less_equal,
    "GreaterThan": pc.greater,
    "GreaterThanOrEqual": pc.greater_equal,
}
_SIGNS = dict(zip(COMPARISONS, ("==", "<", "<=", ">", ">="), strict=True))
ARITHMETIC = {"Add": pc.add, "Subtract": pc.subtract, "Multiply": pc.multiply, "Divide": pc.divide}
TEXT_TESTS = {"StartsWith": pc.starts_with, "EndsWith": pc.ends_with, "Contains": pc.match_substring}


@dataclass(frozen=True, eq=False)
class Expression:
    operation: str
    """Column, Literal, the name of Spark's class, or for a join Match (a row of the small table) and Take."""
    kind: pa.DataType
    arguments: tuple["Expression", ...] = ()
    value: Any = None
    """A column's name, a literal's scalar, the array of an InSet or a Take, or the `JoinKeys` of a Match."""

    @property
    def columns(self) -> dict[str, pa.DataType]:
        if self.operation == "Column":
            return {self.value: self.kind}
        return {name: kind for argument in self.arguments for name, kind in argument.columns.items()}

    @property
    def compared_columns(self) -> set[str]:
        if self.operation in (*COMPARISONS, "EqualNullSafe"):
            return set(self.columns)
        return {name for argument in self.arguments for name in argument.compared_columns}

    def evaluate(self, columns: Mapping[str, Values], matches: dict["Expression", Values] | None = None) -> Values:
        """`matches` keeps each join's for these rows, since every column that is taken from it needs them."""
        matches = {} if matches is None else matches
        if self in matches:
            return matches[self]
        if self.operation in ("Column", "Literal"):
            return columns[self.value] if self.operation == "Column" else self.value
        arguments = [argument.evaluate(columns, matches) for argument in self.arguments]
        if self.operation == "Cast":
            return _cast(arguments[0], self.kind)
        if self.operation == "InSet":
            return _on_distinct(partial(_is_in, self.value), *arguments)
        if self.operation == "Match":
            return matches.setdefault(self, _on_distinct(partial(_on_arrays, self.value.rows_of), *arguments))
        if self.operation == "Take":
            return _on_arrays(self.value.take, *arguments)
        return _OPERATIONS[self.operation](*arguments)

    def may_hold(self, ranges: Ranges) -> bool:
        """False only where this condition is true of no row."""
        if self.operation in ("And", "Or"):
            return (all if self.operation == "And" else any)(each.may_hold(ranges) for each in self.arguments)
        if self.operation not in COMPARISONS:
            return True
        (column, constant), sign = self.arguments, _SIGNS[self.operation]
        if column.operation == "Literal":
            column, constant, sign = constant, column, sign.translate(str.maketrans("<>", "><"))
        if column.operation != "Column" or column.value not in ranges or constant.operation != "Literal":
            return True
        bounds, value = ranges[column.value], constant.value.as_py()
        # NaN is greater than every number, and the statistics leave it out.
        if type(value) is not type(bounds[0]) or (isinstance(value, float) and ">" in sign):
            return True
        return reaches(bounds, sign, value)


def is_nan(values: Values) -> Values:
    """False for a null."""
    return pc.coalesce(pc.is_nan(values), False) if pa.types.is_floating(values.type) else pa.scalar(False)


def has_nan(values: Values) -> bool:
    if not pa.types.is_floating(values.type):
        return False
    found = pc.is_nan(values)
    return bool((found if isinstance(found, pa.Scalar) else pc.any(found)).as_py())


def _compared(compare: Callable[..., Values], left: Values, right: Values) -> Values:
    """In Spark, NaN equals itself and is greater than every number."""
    plain = _on_distinct(compare, left, right)
    if not (has_nan(left) or has_nan(right)):
        return plain
    nans = pc.is_nan(left), pc.is_nan(right)
    return pc.if_else(pc.or_(*nans), compare(*(nan.cast(pa.int8()) for nan in nans)), plain)


def _equal_or_both_null(left: Values, right: Values) -> Values:
    return pc.coalesce(_compared(pc.equal, left, right), pc.and_(pc.is_null(left), pc.is_null(right)))


def _is_in(members: pa.Array, values: Values) -> Values:
    return pc.if_else(pc.is_valid(values), pc.is_in(values, members), pa.scalar(None, pa.bool_()))


def _text_test(test: Callable[..., Values], text: Values, part: pa.Scalar) -> Values:
    return _on_distinct(lambda values: test(values, pattern=part.as_py()), text)


def _on_distinct(function: Callable[..., Values], *arguments: Values) -> Values:
    """For a function that is null where an argument is. One coded column is tested by level, and not by row."""
    arrays = [argument for argument in arguments if isinstance(argument, pa.Array)]
    if len(arrays) == 1 and pa.types.is_dictionary(arrays[0].type):
        return function(*(a.dictionary if a is arrays[0] else a for a in arguments)).take(arrays[0].indices)
    return function(*map(decoded, arguments))


def _on_arrays(function: Callable[..., pa.Array], *arguments: Values) -> Values:
    """For a function that takes no scalar."""
    length = next((len(argument) for argument in arguments if isinstance(argument, pa.Array)), None)
    arrays = (a if isinstance(a, pa.Array) else pa.repeat(a, 1 if length is None else length) for a in arguments)
    if length is not None:
        return function(*arrays)
    return decoded(function(*arrays))[0]


def _cast(values: Values, kind: pa.DataType) -> Values:
    if isinstance(values, pa.Scalar):
        return _cast(pa.repeat(values, 1), kind)[0]
    if pa.types.is_decimal(values.type) and pa.types.is_floating(kind):
        return pa.array(as_numbers("", values), from_pandas=True)
    # As Java does, this rounds a large integer to the nearest float.
    return values.cast(kind, safe=False)


_OPERATIONS: dict[str, Callable[..., Values]] = {
    **{name: partial(_compared, compare) for name, compare in COMPARISONS.items()},
    **{name: partial(_text_test, test) for name, test in TEXT_TESTS.items()},
    **ARITHMETIC,
    "EqualNullSafe": _equal_or_both_null,
    "And": lambda *parts: reduce(pc.and_kleene, parts),
    "Or": lambda *parts: reduce(pc.or_kleene, parts),
    "Not": pc.invert,
    "IsNull": pc.is_null,
    "IsNotNull": pc.is_valid,
    "IsNaN": is_nan,
    "Year": lambda dates: pc.year(dates).cast(pa.int32()),
}
