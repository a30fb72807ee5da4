"""`--where` as a sieve for Parquet's row groups. The rows that are not read are counted from the footers."""

import datetime
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pyarrow as pa

from glmspark.cells.derived import listed_numbers
from glmspark.cells.spellings import TRUTHS
from glmspark.engines.derived import columns_of
from glmspark.engines.pruning import Ranges, Sieve, pruned, reaches
from glmspark.engines.reduce import Unread
from glmspark.engines.views import ViewSplit
from glmspark.errors import InputError
from glmspark.io import Batch, Split, Wanted
from glmspark.io.base import unwrapped
from glmspark.io.dates import DatedSplit
from glmspark.io.parquet import open_parquet
from glmspark.io.typed import TypedSplit
from glmspark.spec import MISSING_LEVEL
from glmspark.spec.expression import Derived, Node

_MIRRORED = {"<": ">", "<=": ">=", "==": "==", ">=": "<=", ">": "<"}
_EPOCH = datetime.date(1970, 1, 1)
# Text other than its own may stand for such a level, as 1.0 does for 1.
_MAY_BE_RESPELLED = re.compile("|".join([r"[-\d].*", re.escape(MISSING_LEVEL), *TRUTHS[0], *TRUTHS[1]]), re.DOTALL)


def sieved(splits: Sequence[Any], where: Derived | None) -> Sequence[Split]:
    return splits if where is None else [_sieved(split, where) for split in splits]


def _sieved(split: Any, where: Derived) -> Any:
    if isinstance(split, DatedSplit):
        return replace(split, split=_sieved(split.split, where))
    is_parquet = isinstance(split, TypedSplit) and split.reading.open_file is open_parquet
    # A footer cannot tell how many rows a DataFrame's own filter would have left.
    is_plain_view = isinstance(split, ViewSplit) and not split.conditions_on_rows
    return SievedSplit(split, where.node) if is_parquet or is_plain_view else split


@dataclass(frozen=True, eq=False)
class SievedSplit:
    split: TypedSplit | ViewSplit
    where: Node

    def batches(self, wanted: Wanted) -> Iterator[Batch]:
        split, names = self.split, {name: name for name in self.where.columns()}
        if isinstance(split, ViewSplit):
            outputs = split.view.outputs
            names = {name: outputs[name].value for name in names if outputs[name].operation == "Column"}
            names = {name: stored for name, stored in names.items() if stored not in split.partition}

        def sieve(ranges: Ranges) -> bool:
            return may_choose(self.where, {name: ranges[stored] for name, stored in names.items() if stored in ranges})

        chosen: Sieve = sieve if self._partition_may_be_chosen(wanted) else lambda _: False
        parts, unread = pruned(unwrapped(split), names.values(), chosen)
        for part in parts:
            yield from (replace(split, split=part) if isinstance(split, ViewSplit) else part).batches(wanted)
        if unread:
            yield Unread.of_rows(unread, wanted)

    def _partition_may_be_chosen(self, wanted: Wanted) -> bool:
        """All its rows are alike in these columns, so the filter is simply evaluated on one."""
        row = self._partition_row(wanted)
        known = row.schema.names.__contains__
        own = Wanted(tuple(filter(known, wanted.numbers)), tuple(filter(known, wanted.factors)))
        for condition in _conjuncts(self.where):
            # Dates that are not yet in ISO form are refused here, and left to the rows.
            with suppress(InputError):
                if condition.columns() and all(map(known, condition.columns())):
                    # Doubled, since the text of a bare column would name its numbers, and not its truth.
                    truth = Derived(Node("&", "truth", (condition, condition)))
                    if columns_of(Batch.of(row, own)).number(truth)[0] != 1:
                        return False
        return True

    def _partition_row(self, wanted: Wanted) -> pa.RecordBatch:
        split, row = self.split, pa.record_batch([pa.nulls(1)], names=[""])
        if isinstance(split, ViewSplit):
            outputs, partition = split.view.outputs.items(), split.partition
            values = {
                name: each.evaluate(partition) for name, each in outputs if each.columns.keys() <= partition.keys()
            }
            return pa.record_batch([pa.repeat(value, 1) for value in values.values()], names=list(values))
        if split.file.partition:
            with open_parquet(split.file, split.reading.options) as content:
                stored = {name.casefold() for name in content.schema.names}
            # A file's own column comes before its folder's.
            file = replace(
                split.file, partition=tuple(p for p in split.file.partition if p[0].casefold() not in stored)
            )
            return split.reading.partitions.added(row, file, wanted)
        return row


def _conjuncts(node: Node) -> list[Node]:
    return [part for argument in node.arguments for part in _conjuncts(argument)] if node.operation == "&" else [node]


def may_choose(node: Node, ranges: Ranges) -> bool:
    """False only where the filter is true of no row, by the rules of `cells.derived`."""
    operation, arguments = node.operation, node.arguments
    if operation in ("&", "|"):
        return (all if operation == "&" else any)(may_choose(argument, ranges) for argument in arguments)
    if operation == "%in%":
        operation, subject, constants = "==", arguments[0], node.value
    elif operation in _MIRRORED and "literal" in (argument.operation for argument in arguments):
        if arguments[0].operation == "literal":
            operation, arguments = _MIRRORED[operation], arguments[::-1]
        subject, constants = arguments[0], (arguments[1].value,)
    else:
        return True
    if (bounds := _bounds(subject, ranges)) is None or None in constants:
        return True
    if subject.type != "text":
        # With the float32 values that count as equal to them.
        constants = listed_numbers(replace(node, value=constants))
    elif operation != "==" or any(map(_MAY_BE_RESPELLED.fullmatch, constants)):
        return True
    return any(map(partial(reaches, bounds, operation), constants))


def _bounds(node: Node, ranges: Ranges) -> tuple[Any, Any] | None:
    """In the node's own terms: text, numbers, or days."""
    if node.operation in ("as.Date", "as.numeric", "year"):
        bounds = _bounds(node.arguments[0], ranges)
        if bounds is None or node.operation == "as.numeric":
            return bounds
        if node.arguments[0].type != "date":
            return None
        low, high = (_EPOCH + datetime.timedelta(days) for days in bounds)
        return (low.year, high.year) if node.operation == "year" else bounds
    if node.operation != "column" or node.value not in ranges:
        return None
    low, high = ranges[node.value]
    if isinstance(low, datetime.date):
        return ((low - _EPOCH).days, (high - _EPOCH).days) if node.type in ("date", "either") else None
    if isinstance(low, str):
        return (low, high) if node.type == "text" else None
    return (float(low), float(high)) if node.type in ("number", "either") else None
