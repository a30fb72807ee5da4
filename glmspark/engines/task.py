"""What runs inside a Spark task. It needs NumPy, PyArrow and this package, and not pyspark."""

import pickle
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import pyarrow as pa

from glmspark import loops
from glmspark.cells import added
from glmspark.engines.reducers import Reducer, Value
from glmspark.errors import InputError, as_written
from glmspark.files import UnreachableStorageError
from glmspark.io import Batch, Split, Wanted
from glmspark.io.base import decoded, unwrapped
from glmspark.io.fetched import FetchedFiles

RESULT_SCHEMA = "kind string, payload binary"
PIECE, REFUSAL, NO_PACKAGE = "piece", "refusal", "no package"
REFUSAL_MARK = "<glmspark refuses>"

ArrowBatches = Iterable[pa.RecordBatch]
Record = tuple[str, bytes | pa.Buffer]
"""A kind and a payload. A value travels as its pieces, and then an end."""
TaskWork = Callable[[Iterable[Any]], Iterator[Record]]


@dataclass(frozen=True, eq=False)
class SplitReader:
    """Reads the splits that Spark assigns to a task: by their numbers, or by their files' paths and bytes."""

    splits: Sequence[Split]
    wanted: Wanted
    fetched: FetchedFiles | None = None

    @property
    def paths(self) -> list[str]:
        return [unwrapped(split).file.path for split in self.splits]

    def __call__(self, assigned: ArrowBatches) -> Iterator[Batch]:
        by_key = dict(zip(range(len(self.splits)) if self.fetched is None else self.paths, self.splits, strict=True))
        for key, *content in (row for batch in assigned for row in zip(*batch.columns, strict=True)):
            if self.fetched is not None:
                self.fetched.hold(key.as_py(), content[0].as_buffer())
            yield from by_key[key.as_py()].batches(self.wanted)


@dataclass(frozen=True)
class Report:
    """What tasks say of themselves, beside their result. Reports are `added` up."""

    tasks_without_loops: int = field(default_factory=lambda: int(loops.compiled is None))
    kept_bytes: Any = None
    """For each spec, the bytes that they keep of merged cells and of rows as they came."""


def reduce_input(
    read: Callable[[Any], Iterable[Batch]], reducer: Reducer[Any], given: Iterable[Any]
) -> Iterator[Record]:
    yield from records_of(reducer.merged(map(reducer.of_batch, read(given)), threads=1), reducer, Report())


def merge_results(reducer: Reducer[Any], results: ArrowBatches) -> Iterator[Record]:
    """Merge other tasks' results, each of which arrives whole and in order."""
    value, report = merged_results(records_in(results), reducer, threads=1)
    yield from records_of(value, reducer, report)


def merged_results(
    records: Iterable[Record], reducer: Reducer[Value], threads: int | None = None
) -> tuple[Value, Report | None]:
    reports: list[Report | None] = []
    return reducer.merged(values_of(records, reducer, reports.append), threads), reduce(added, reports, None)


def values_of(
    records: Iterable[Record], reducer: Reducer[Value], hear: Callable[[Report | None], None] = lambda _: None
) -> Iterator[Value]:
    """Each value in turn. A task's refusal is raised again here."""
    pieces: deque[pa.Buffer] = deque()
    for kind, payload in records:
        if kind == NO_PACKAGE:
            raise UnreachableStorageError(bytes(payload).decode())
        if kind == REFUSAL:
            raise pickle.loads(payload)  # noqa: S301 (our own task's error, never stored)
        if kind == PIECE:
            pieces.append(pa.py_buffer(payload))
        else:
            hear(pickle.loads(payload))  # noqa: S301 (likewise)
            yield reducer.from_pieces(pieces)


def records_of(value: Value, reducer: Reducer[Value], report: Report | None = None) -> Iterator[Record]:
    yield from ((PIECE, piece) for piece in reducer.to_pieces(value))
    yield "end", pickle.dumps(report)


def records_in(results: ArrowBatches) -> Iterator[Record]:
    for batch in results:
        yield from zip(batch.column(0).to_pylist(), (payload.as_buffer() for payload in batch.column(1)), strict=True)


def with_refusal(work: TaskWork, given: Iterable[Any]) -> Iterator[Record]:
    """Bad input is a result too: raising would have Spark retry the task and bury the message."""
    try:
        yield from work(given)
    except InputError as error:
        yield REFUSAL, pickle.dumps(error)


def frame_rows(read: SplitReader, schema: pa.Schema, assigned: ArrowBatches) -> Iterator[pa.RecordBatch]:
    """The rows of a DataFrame. Wanted columns have their numbers or levels, and the others are as the file has them."""
    try:
        for batch in read(assigned):
            columns = [typed_column(batch, position).cast(kind) for position, kind in enumerate(schema.types)]
            yield pa.record_batch(columns, schema=schema)
    except InputError as error:
        # The user's own action runs this, and only the text of an exception crosses Spark.
        raise InputError(f"{REFUSAL_MARK}{as_written(error)}{REFUSAL_MARK}") from None


def typed_column(batch: Batch, position: int) -> pa.Array:
    name = batch.rows.schema.names[position]
    if name in batch.numbers:
        return pa.array(batch.numbers[name], from_pandas=True)
    return decoded(batch.factors.get(name, batch.rows.column(position)))
