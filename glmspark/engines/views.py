"""Parquet files seen through a DataFrame's projections, filters and joins to small tables."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from glmspark.engines.expressions import Expression, Values, has_nan
from glmspark.engines.pruning import FIRST_GREGORIAN_DAY, pruned
from glmspark.errors import InputError, as_written
from glmspark.files import UnreachableStorageError
from glmspark.io import Batch, Wanted
from glmspark.io.typed import TypedSplit


class NotAPlainScanError(UnreachableStorageError):
    """Only Spark's own scan is sure to give the DataFrame's rows."""


@dataclass(frozen=True, eq=False)
class View:
    outputs: Mapping[str, Expression]
    conditions: Sequence[Expression]
    """A row is kept where all are true."""

    @property
    def columns(self) -> dict[str, pa.DataType]:
        """Those of the files and the partitions that it needs, in the types that Spark takes them to have."""
        used = (*self.outputs.values(), *self.conditions)
        return {name: kind for expression in used for name, kind in expression.columns.items()}

    def rules_out(self, partition: Mapping[str, pa.Scalar]) -> bool:
        decided = (condition for condition in self.conditions if condition.columns.keys() <= partition.keys())
        return not all(condition.evaluate(partition).as_py() for condition in decided)

    def rows(self, columns: Mapping[str, Values], length: int) -> pa.RecordBatch:
        evaluated = partial(Expression.evaluate, columns=columns, matches={})
        arrays = [_as_array(evaluated(expression), length) for expression in self.outputs.values()]
        rows = pa.record_batch(arrays, names=list(self.outputs))
        if not self.conditions:
            return rows
        keep = _as_array(reduce(pc.and_, map(evaluated, self.conditions)), length)
        for name in set().union(*(condition.compared_columns for condition in self.conditions)):
            if has_nan(columns[name]) and has_nan(_as_array(columns[name], length).filter(keep)):
                # Parquet's statistics leave NaN out, so Spark keeps or skips such a row by what else is near it.
                raise NotAPlainScanError(f"The filter keeps a row whose {name!r} is NaN.")
        # Not `true_count`, which can crash PyArrow 14.
        return rows if pc.all(keep, skip_nulls=False).as_py() else rows.filter(keep)


@dataclass(frozen=True, eq=False)
class ViewSplit:
    split: TypedSplit
    view: View
    partition: Mapping[str, pa.Scalar]

    @property
    def conditions_on_rows(self) -> list[Expression]:
        """Those that the partition has not already passed."""
        return [each for each in self.view.conditions if not each.columns.keys() <= self.partition.keys()]

    def _parts(self) -> list[TypedSplit]:
        if not (conditions := self.conditions_on_rows):
            return [self.split]
        names = {name for condition in conditions for name in condition.columns} - self.partition.keys()
        return pruned(self.split, names, lambda ranges: all(each.may_hold(ranges) for each in conditions))[0]

    def batches(self, wanted: Wanted) -> Iterator[Batch]:
        stored = {name: kind for name, kind in self.view.columns.items() if name not in self.partition}
        try:
            for batch in (batch for part in self._parts() for batch in part.batches(Wanted((), tuple(stored)))):
                columns = {name: _as_spark_reads(name, batch.rows.column(name), kind) for name, kind in stored.items()}
                if len(rows := self.view.rows({**columns, **self.partition}, len(batch))):
                    yield Batch.of(rows, wanted)
        except (InputError, pa.ArrowException) as error:
            # Spark has its own rules for a column that is missing, or a file that is damaged.
            raise NotAPlainScanError(as_written(error)) from None


def _as_spark_reads(name: str, column: pa.Array, kind: pa.DataType) -> pa.Array:
    found = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    if kind == pa.string() and str(found) in ("string", "large_string", "string_view"):
        coded = column if pa.types.is_dictionary(column.type) else column.cast(kind).dictionary_encode()
        return pa.DictionaryArray.from_arrays(coded.indices, coded.dictionary.cast(kind), safe=False)
    if column.type != kind:
        raise NotAPlainScanError(f"A file has {name!r} as {column.type}, and the DataFrame as {kind}.")
    if kind == pa.date32() and pc.any(pc.less(column, pa.scalar(FIRST_GREGORIAN_DAY))).as_py():
        raise NotAPlainScanError(f"{name!r} has a date before the Gregorian calendar.")
    return column


def _as_array(values: Values, length: int) -> pa.Array:
    if isinstance(values, pa.Array):
        return values
    if values.type == pa.string() and values.is_valid:
        return pa.DictionaryArray.from_arrays(np.zeros(length, np.int32), pa.repeat(values, 1), safe=False)
    return pa.repeat(values, length)
