"""The passes that tasks make over one input, and the cells that the executors keep between them."""

import math
import struct
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from typing import Any, cast

import pyarrow as pa
from pyspark.sql import SparkSession

from glmspark.cells.limits import cells_within, room_taken_by
from glmspark.engines import keeping, task
from glmspark.engines.accumulator import Gathered
from glmspark.engines.reduce import ResultTooLargeError
from glmspark.engines.reducers import CellReducer, Reducer, SumReducer, Value
from glmspark.engines.spark import tasks
from glmspark.engines.spark.session import is_connect, workers_like_the_driver
from glmspark.engines.spark.settings import SqlSettings, unmeasured_batches
from glmspark.engines.task import Record, Report, TaskWork
from glmspark.spec import CellSpec

# Up to this, one journey to the driver costs less than the passes that it spares.
_MOST_BYTES_FETCHED = 512 << 20
# A task's cells come with its first result, sparing a second job, up to this.
_MOST_BYTES_SENT_AT_ONCE = 16 << 20
# Py4J passes a smaller number as an Integer, and the keys are Longs.
_FOR_THE_DRIVER = 1 << 32


class Passes:
    """On a classic session, a fit's first pass leaves its cells with the executors. Connect has no RDD to keep."""

    def __init__(self) -> None:
        self.ran_compiled_loops: bool | None = None
        self.most_result_bytes = math.inf
        self._kept: list[tuple[CellSpec, _Kept, int]] = []

    def keeps(self, spec: CellSpec) -> bool:
        return any(spec == kept for kept, *_ in self._kept)

    def reduce(self, feed_of: Callable[[], tasks.Feed], reducer: Reducer[Value]) -> Value:
        for spec, kept, position in self._kept:
            if isinstance(reducer, SumReducer) and reducer.spec == spec:
                return cast(Value, self._heard(*kept.passed_over(position, reducer)))
        feed = feed_of()
        if isinstance(reducer, CellReducer) and reducer.most_cells and not is_connect(feed.session):
            return cast(Value, self._gather(feed, reducer, reducer.most_cells))
        return self._heard(*tasks.reduce_feed(feed, reducer))

    def _heard(self, value: Value, report: Report | None) -> Value:
        if report is not None:
            self.ran_compiled_loops = not report.tasks_without_loops and self.ran_compiled_loops is not False
        return value

    def _gather(self, feed: tasks.Feed, reducer: CellReducer, room: int) -> list[Gathered]:
        """The tasks keep every cell, so that the driver can choose what to fetch once it knows how much there is."""
        self.most_result_bytes = most = _most_result_bytes(feed.session)
        most_sent = min(_MOST_BYTES_SENT_AT_ONCE, most / 2 / min(feed.tasks, tasks.MOST_RESULTS))
        work: TaskWork = partial(keeping.keep_input, feed.read, reducer, most_sent)
        settings = None
        if not isinstance(feed.given, range):
            work, settings = partial(keeping.after_the_input, work), SqlSettings(feed.session)
        with nullcontext() if settings is None else unmeasured_batches(feed.session):
            kept = _Kept(feed, work, settings)
            parts, report = kept.fetched(-1, reducer)
        self._heard(parts, report)
        if report is None:
            return parts
        # Tasks have most of their merged cells in common, and merge them again on the way.
        sizes = report.kept_bytes @ [min(tasks.MOST_RESULTS / feed.tasks, 1), 1]
        room -= sum(part.cells.n_cells for part in parts if not part.is_outline)
        for position in sizes.argsort():
            spec, size = reducer.specs[position], sizes[position]
            is_small = size <= min(most, _MOST_BYTES_FETCHED) and cells_within(size, [spec]) < room
            if parts[position].is_outline and is_small:
                with suppress(ResultTooLargeError):
                    (part,), _ = kept.fetched(int(position), CellReducer([spec], room))
                    parts[position] = part
                    room -= 0 if part.is_outline else part.cells.n_cells + room_taken_by(part.rows)
            if parts[position].is_outline:
                self._kept.insert(0, (spec, kept, int(position)))
        return parts


class _Kept:
    """A persisted RDD of records, keyed so that the JVM picks out one spec's. It lasts as long as this object.

    Spark spills it to disk where memory is short, and computes a lost part again from the input.
    """

    def __init__(self, feed: tasks.Feed, work: TaskWork, settings: SqlSettings | None) -> None:
        """`settings` are those of a DataFrame. Any later job may have to compute some of it again."""
        self._session, self._tasks, self._settings = feed.session, feed.tasks, settings
        jvm: Any = feed.session.sparkContext._jvm
        with self._running():
            flat = _java_rdd(feed, _keyed(tasks.shipped(work)))
        self._pairs = jvm.org.apache.spark.api.python.PairwiseRDD(flat).asJavaPairRDD().setName("glmspark cells")
        self._pairs.persist(jvm.org.apache.spark.storage.StorageLevel.MEMORY_AND_DISK())
        weakref.finalize(self, _release, self._pairs).atexit = False

    def fetched(self, position: int, reducer: CellReducer) -> tuple[list[Gathered], Report | None]:
        """The cells of the spec at this position, or at -1 the tasks' results."""
        with self._running():
            if self._tasks <= tasks.MOST_RESULTS:
                return task.merged_results(_records(tasks.collected(self._values(position))), reducer)
            # Executors without this package must still pass on their complaint.
            records = self._values(position).mapPartitions(lambda v: ((k.decode(), next(v)) for k in v))
            return tasks.merged(self._session, records, self._tasks, reducer)

    def passed_over(self, position: int, reducer: SumReducer) -> tuple[Any, Report | None]:
        run = tasks.shipped(lambda values: keeping.reduce_kept(reducer, _records(values)))
        with self._running():
            return tasks.merged(self._session, self._values(position).mapPartitions(run), self._tasks, reducer)

    @contextmanager
    def _running(self) -> Iterator[None]:
        with workers_like_the_driver(self._session), self._settings.for_tasks() if self._settings else nullcontext():
            yield

    def _values(self, position: int) -> Any:
        from pyspark import RDD
        from pyspark.serializers import NoOpSerializer

        key = _FOR_THE_DRIVER + 1 + position
        return RDD(self._pairs.filterByRange(key, key).values(), self._session.sparkContext, NoOpSerializer())


def _keyed(run: TaskWork) -> Callable[[Iterable[Any]], Iterator[tuple[Any, ...]]]:
    """A record is two pairs of a key and a value: one has its kind, and the other its payload."""

    def pairs(given: Iterable[Any]) -> Iterator[tuple[Any, ...]]:
        for prefixed, payload in run(given):
            position, _, kind = prefixed.rpartition("/")
            key = struct.pack("!q", _FOR_THE_DRIVER + 1 + int(position or -1))
            yield key, kind.encode(), key, payload

    return pairs


def _java_rdd(feed: tasks.Feed, pairs: Callable[[Iterable[Any]], Iterator[tuple[Any, ...]]]) -> Any:
    """Of bytes that are never pickled, so that neither side copies them more than the socket does."""
    if isinstance(feed.given, range):
        rdd = feed.numbered(lambda given: (value for record in pairs(given) for value in record))
        rdd._bypass_serializer = True
        return rdd._jrdd.rdd()

    def rows(given: task.ArrowBatches) -> Iterator[pa.RecordBatch]:
        for record in pairs(given):
            yield pa.record_batch([pa.array([memoryview(part) for part in record], pa.binary())], names=["value"])

    jvm: Any = feed.session.sparkContext._jvm
    frame = feed.given.mapInArrow(rows, "value binary")._jdf
    return getattr(frame, "as")(jvm.org.apache.spark.sql.Encoders.BINARY()).rdd()


def _records(values: Iterable[bytes]) -> Iterator[Record]:
    remaining = iter(values)
    return ((kind.decode(), next(remaining)) for kind in remaining)


def _most_result_bytes(session: SparkSession) -> float:
    """Under Spark's limit, and what the driver's heap holds: it has several copies of a result at once."""
    context: Any = session.sparkContext
    limit = context._jsc.sc().conf().getSizeAsBytes("spark.driver.maxResultSize", "1g")
    return float(min(0.9 * limit or math.inf, context._jvm.java.lang.Runtime.getRuntime().maxMemory() / 6))


def _release(pairs: Any) -> None:
    """On a thread with its own connection, since a finaliser can run in the middle of another call to the JVM."""

    def unpersist() -> None:
        # The session may have stopped.
        with suppress(Exception):
            pairs.unpersist(False)

    thread = threading.Thread(target=unpersist, daemon=True)
    thread.start()
    thread.join(5)
