"""Guessing, without a pass, whether a DataFrame has so many cells that `mapInArrow` beats `groupBy`."""

import math
from collections.abc import Sequence
from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyspark.sql import types

from glmspark.engines.spark.columns import FrameColumns
from glmspark.errors import InputError
from glmspark.files import is_remote, locate
from glmspark.spec import CellSpec, Key

# Spark's aggregation slows sharply once its map leaves the processor's cache.
_MANY_KEYS = 100_000
_ROWS_TO_GLANCE_AT = 20_000
_GUESSED_VALUES = {"factor": 6, "whole number": 50, "fraction": 20_000}


def expects_many_keys(columns: FrameColumns, specs: Sequence[CellSpec], most_cells: int | None) -> bool:
    """Only the speed depends on the answer: both routes give the same cells."""
    keys = {key for spec in specs for key in spec.keys}
    seen = _distinct_in_first_file(columns, [key.column for key in keys if key.kind != "bin"])

    def values(key: Key) -> int:
        if key.kind == "bin":
            return len(key.edges) + 1
        is_whole = isinstance(columns.type_of(key.column), types.IntegralType)
        kind = "factor" if key.kind == "factor" else "whole number" if is_whole else "fraction"
        return seen.get(key.column, _GUESSED_VALUES[kind])

    # A `groupBy` that passes the budget is wasted, whereas tasks keep their cells.
    many = min(_MANY_KEYS, most_cells or _MANY_KEYS)
    return any(math.prod(map(values, spec.keys)) > many for spec in specs)


def _distinct_in_first_file(columns: FrameColumns, names: list[str]) -> dict[str, int]:
    """From the top of a local or mounted Parquet file behind the DataFrame, if there is one."""
    with suppress(InputError, OSError, StopIteration, pa.ArrowException):
        first = min(columns.original.inputFiles(), default="")
        if first.endswith(".parquet") and not is_remote(first):
            filesystem, path = locate(first)
            with filesystem.open_input_file(path) as stream:
                reader = pq.ParquetFile(stream)
                stored = [name for name in names if name in reader.schema_arrow.names]
                rows = next(reader.iter_batches(_ROWS_TO_GLANCE_AT, columns=stored))
                return {name: len(pc.unique(rows.column(name))) for name in rows.schema.names}
    return {}
