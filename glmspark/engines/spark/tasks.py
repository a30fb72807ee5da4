"""Passes in which Spark's tasks run the in-process reducer, on splits that they read or on rows that Spark scans."""

import glob
import math
import os
import pickle
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark import cloudpickle
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as sql

from glmspark.engines import task
from glmspark.engines.reducers import CellReducer, Reducer, Value
from glmspark.engines.spark import storage
from glmspark.engines.spark.columns import FrameColumns
from glmspark.engines.spark.executors import missing_packages
from glmspark.engines.spark.session import (
    collect_arrow,
    is_connect,
    parallelism,
    result_limit,
    workers_like_the_driver,
)
from glmspark.engines.spark.settings import unmeasured_batches
from glmspark.engines.spark.transport import narrow_rows
from glmspark.engines.task import Record, Report, TaskWork
from glmspark.io import Batch, Wanted

MOST_RESULTS = 8
"""What reaches the driver, however many tasks there are."""
_FAN_IN = 16
_TASKS_WHERE_CORES_ARE_UNKNOWN = 128


@dataclass(frozen=True, eq=False)
class Feed:
    """What Spark gives the tasks of a pass."""

    session: SparkSession
    given: DataFrame | range
    """Rows, or on a classic session the numbers of splits."""
    read: Callable[[task.ArrowBatches], Iterable[Batch]]
    tasks: int

    @staticmethod
    def of_splits(session: SparkSession, read: task.SplitReader) -> "Feed":
        tasks = _TASKS_WHERE_CORES_ARE_UNKNOWN
        if read.fetched is None:
            tasks = max(min(len(read.splits), parallelism(session) or tasks), 1)
        if is_connect(session) or read.fetched is not None:
            return Feed(session, assigned_splits(session, read, tasks), read, tasks)
        # An RDD spares the planning of a query, 0.1 s a pass, and a new session the seconds that SQL takes to start.
        return Feed(session, range(len(read.splits)), read, tasks)

    @staticmethod
    def of_frame(columns: FrameColumns, wanted: Wanted, packs: bool) -> "Feed":
        return Feed.of_rows(*narrow_rows(columns, wanted, packs))

    @staticmethod
    def of_rows(rows: DataFrame, read: Callable[[task.ArrowBatches], Iterable[Batch]]) -> "Feed":
        if (cores := parallelism(session := rows.sparkSession)) is None:
            return Feed(session, rows, read, _TASKS_WHERE_CORES_ARE_UNKNOWN)
        return Feed(session, rows.coalesce(cores), read, cores)

    def numbered(self, run: Callable[[task.ArrowBatches], Iterator[Any]]) -> Any:
        """An RDD of what `run` makes of the numbers of each task's splits."""
        assert isinstance(self.given, range)
        numbers = self.session.sparkContext.range(0, len(self.given), 1, self.tasks)
        return numbers.mapPartitions(lambda mine: run([pa.record_batch([list(mine)], names=["id"])]))


def assigned_splits(session: SparkSession, read: task.SplitReader, tasks: int) -> DataFrame:
    """What `read` takes."""
    if read.fetched is None:
        return session.range(0, len(read.splits), 1, max(min(len(read.splits), tasks), 1))
    return storage.binary_files(session, list(map(storage.literally, read.paths))).select("path", "content")


def reduce_feed(feed: Feed, reducer: Reducer[Value]) -> tuple[Value, Report | None]:
    """Raises `UnreachableStorageError` where the executors cannot read the files, or lack this package."""
    run, given = shipped(partial(task.reduce_input, feed.read, reducer)), feed.given
    with workers_like_the_driver(feed.session):
        if isinstance(given, range):
            return merged(feed.session, feed.numbered(run), feed.tasks, reducer)
        # Cells that are merged on the cluster need the limit on a batch's bytes.
        are_large = isinstance(reducer, CellReducer) and feed.tasks > MOST_RESULTS
        with nullcontext() if are_large else unmeasured_batches(feed.session):
            return _merged_frame(given.mapInArrow(_as_rows(run), task.RESULT_SCHEMA), feed.tasks, reducer)


def merged(session: SparkSession, records: Any, tasks: int, reducer: Reducer[Value]) -> tuple[Value, Report | None]:
    """Of an RDD of records."""
    if tasks > MOST_RESULTS:
        rows = records.map(lambda record: (record[0], bytes(record[1])))
        return _merged_frame(session.createDataFrame(rows, task.RESULT_SCHEMA, verifySchema=False), tasks, reducer)
    return task.merged_results(collected(records), reducer)


def collected(rdd: Any) -> Iterator[Any]:
    with result_limit(), missing_packages():
        return _let_go(rdd.collect())


def _merged_frame(results: DataFrame, tasks: int, reducer: Reducer[Value]) -> tuple[Value, Report | None]:
    while tasks > MOST_RESULTS:
        tasks = max(math.ceil(tasks / _FAN_IN), MOST_RESULTS)
        places = sql.spark_partition_id().alias("task"), sql.monotonically_increasing_id().alias("at")
        in_order = results.select("*", *places).repartition(tasks, "task").sortWithinPartitions("at")
        merge = _as_rows(shipped(partial(task.merge_results, reducer)))
        results = in_order.select("kind", "payload").mapInArrow(merge, task.RESULT_SCHEMA)
    with missing_packages():
        batches = collect_arrow(results).to_batches()
    return task.merged_results(task.records_in(_let_go(batches)), reducer)


def _let_go(items: list[Any]) -> Iterator[Any]:
    """Spark returns partitions in order, so each task's pieces are together. Each is let go once it is unpacked."""
    items.reverse()
    return (items.pop() for _ in range(len(items)))


def _as_rows(run: TaskWork) -> Callable[[task.ArrowBatches], Iterator[pa.RecordBatch]]:
    """Like every function that wraps `shipped`, it must refer to nothing of this package."""

    def rows(given: task.ArrowBatches) -> Iterator[pa.RecordBatch]:
        for kind, payload in run(given):
            offsets = pa.py_buffer(np.array([0, len(payload)], np.int32))
            column = pa.Array.from_buffers(pa.binary(), 1, [None, offsets, pa.py_buffer(payload)])
            yield pa.record_batch([pa.array([kind]), column], names=["kind", "payload"])

    return rows


def shipped(work: TaskWork) -> TaskWork:
    """Opened inside the task, so that an executor without this package reports that instead of crashing."""
    sent = cloudpickle.dumps(partial(task.with_refusal, work))  # type: ignore[no-untyped-call]
    no_package = task.NO_PACKAGE

    def run(given: Iterable[Any]) -> Iterator[Record]:
        if "glmspark" not in sys.modules:
            # Spark copies a wheel to a folder on the path, but puts only zip files on the path themselves.
            patterns = [os.path.join(glob.escape(folder), "glmspark-*.whl") for folder in sys.path]
            sys.path.extend(wheel for pattern in patterns for wheel in glob.glob(pattern))
        try:
            opened = pickle.loads(sent)  # noqa: S301 (our own bytes, sent as Spark sends closures)
        except (ImportError, AttributeError) as error:
            message = (
                f"The executors cannot import what they need ({error}). Ship glmspark to them, with --py-files, "
                "and give them the driver's versions of NumPy and PyArrow."
            )
            yield no_package, message.encode()
        else:
            yield from opened(given)
        # A worker is reused only if it has taken all its input.
        for _ in given:
            pass

    return run
