"""What every source of rows offers, whichever engine reads it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from glmspark.arrays import Floats
from glmspark.errors import InputError
from glmspark.io.advice import column_advice
from glmspark.io.extensions import is_labelled, labelled

ROWS_PER_BATCH = 1 << 19


@dataclass(frozen=True)
class Wanted:
    """The columns to read. One column can be wanted both ways."""

    numbers: tuple[str, ...]
    factors: tuple[str, ...]
    periods: tuple[str, ...] = ()
    """Those of `factors` that are periods."""
    every_column: bool = False
    """Also read the other columns into `Batch.rows`, as scoring must."""
    verbatim: tuple[str, ...] = ()
    """Those of `factors` that a text file must not respell, because the model knows them as text."""

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(self.numbers + self.factors))


@dataclass(frozen=True, eq=False)
class Batch:
    rows: pa.RecordBatch
    """The columns as they were read."""
    numbers: dict[str, Floats]
    """NaN where null."""
    factors: dict[str, pa.Array]

    @staticmethod
    def of(rows: pa.RecordBatch, wanted: Wanted) -> "Batch":
        columns = {name: labelled(rows.schema.field(name), rows.column(name)) for name in wanted.names}
        numbers = {name: as_numbers(name, columns[name]) for name in wanted.numbers}
        return Batch(rows, numbers, {name: columns[name] for name in wanted.factors})

    def __len__(self) -> int:
        return int(self.rows.num_rows)


class Split(Protocol):
    """A part of a source that one thread or one Spark task reads. A file's splits can be sent to an executor."""

    def batches(self, wanted: Wanted) -> Iterator[Batch]: ...


def unwrapped(split: Split) -> Any:
    """The split that reads the file. One that changes another's batches has that as its `split`."""
    return unwrapped(split.split) if hasattr(split, "split") else split


class Schema(Protocol):
    @property
    def column_names(self) -> Sequence[str]: ...

    def is_numeric(self, name: str) -> bool:
        """Whether the bare name in a formula is a linear term."""


class Source(Schema, Protocol):
    def splits(self, wanted: Wanted) -> Sequence[Split]: ...

    def categories(self, name: str) -> Sequence[pa.Array]:
        """The values in their declared order, once for each part of the source that declares one."""


class WordAmongNumbersError(InputError):
    """A column of a text file that was read as numbers holds a word."""

    def __init__(self, message: str, column: str = "") -> None:
        super().__init__(message)
        self.column = column


class DetectedNames(list[str]):
    """Names from a header that was found by looking at the file, and may be the wrong row."""


def check_columns(available: Sequence[str], names: Iterable[str]) -> None:
    names = list(names)
    for name in names:
        if name not in available:
            message = f"The data has no column {name!r}. {column_advice(name, available)}"
            if isinstance(available, DetectedNames) and not set(names) & set(available):
                message += " If the header was misread, give --header-row, --separator or --sheet."
            raise InputError(message)
        if available.count(name) > 1:
            raise InputError(f"The data has more than one column named {name!r}. Rename all but one.")


def is_numeric_type(kind: pa.DataType) -> bool:
    """A dictionary of numbers is a categorical, which its maker meant as a factor."""
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind))


def is_numeric_field(field: pa.Field) -> bool:
    return is_numeric_type(field.type) and not is_labelled(field)


def is_text_type(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_binary(kind))


def decoded(column: pa.Array) -> pa.Array:
    return column.dictionary_decode() if isinstance(column, pa.DictionaryArray) else column


def as_numbers(name: str, column: pa.Array) -> Floats:
    column = decoded(column)
    if pa.types.is_decimal(column.type):
        # Arrow's direct cast can miss the nearest double, which would move a value across a bin's edge.
        column = column.cast(pa.string()).cast(pa.float64())
    if not (is_numeric_type(column.type) or pa.types.is_boolean(column.type) or pa.types.is_null(column.type)):
        raise not_numeric(name, str(column.type))
    return np.asarray(column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))


def not_numeric(name: str, kind: str) -> InputError:
    return InputError(f"The column {name!r} must hold numbers, but its type is {kind}. Convert it, or choose another.")
