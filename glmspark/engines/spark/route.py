"""Spark's routes to an input's rows, the choice among them, and what each falls back to."""

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession

from glmspark import progress
from glmspark.cells import Cells
from glmspark.cells.periods import period_labels, respelled_periods
from glmspark.engines import task
from glmspark.engines.filters import sieved
from glmspark.engines.groups import group_batches
from glmspark.engines.local import LocalRoute, Route, reduced_here
from glmspark.engines.packed_text import SeparatorInLevelError
from glmspark.engines.reduce import ResultTooLargeError
from glmspark.engines.reducers import CellReducer, Reducer, Value, filter_of
from glmspark.engines.spark import reading, storage
from glmspark.engines.spark.columns import FrameColumns, in_zone
from glmspark.engines.spark.group_by import GroupBy
from glmspark.engines.spark.key_count import expects_many_keys
from glmspark.engines.spark.on_the_driver import is_quicker_on_the_driver
from glmspark.engines.spark.passes import Passes
from glmspark.engines.spark.session import get_session, is_connect, parallelism, reason_of
from glmspark.engines.spark.tasks import Feed
from glmspark.errors import InputError, as_written
from glmspark.files import PathLike, UnreachableStorageError
from glmspark.io import Source, Split, Wanted, open_files
from glmspark.io.dates import evident_order, iso_periods
from glmspark.io.fetched import FetchedFiles
from glmspark.io.listing import TableFolderError
from glmspark.io.memory import MemorySource
from glmspark.io.parquet import ParquetSource
from glmspark.io.typed import TypedSource
from glmspark.spec import CellSpec, ReadOptions

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class SparkInput:
    """The fastest route for each kind of input."""

    paths: Sequence[PathLike]
    options: ReadOptions
    frame_route: str
    given_session: SparkSession | None

    @property
    def session(self) -> SparkSession:
        return self.given_session or get_session()

    def of_frame(self, frame: DataFrame) -> Route:
        if not hasattr(frame, "isStreaming"):
            raise InputError(f"Cannot read rows from {type(frame).__name__}. Convert it with to_spark().")
        return FrameRoute(in_zone(frame, self.options.time_zone), self.frame_route, self.options.date_order)

    def of_memory(self, table: MemorySource) -> Route:
        return self.of_frame(reading.memory_frame(self.session, table))

    def of_table(self, name: str) -> Route:
        with self.opening():
            return self.of_frame(reading.table_reader(self.session, self.options).table(name))

    def of_paths(self, open_with_arrow: Callable[[], Source]) -> Route:
        try:
            try:
                return FileRoute(open_with_arrow(), self)
            except UnreachableStorageError as error:
                _log.warning("Using Spark's own reader, which is slower, as PyArrow cannot read the files: %s", error)
                return self.listed_by_spark()
        except TableFolderError as error:
            table_format = error.table_format
        if len(self.paths) > 1:
            raise InputError(f"A {table_format.title()} table must be the only input. Join the others to it first.")
        with self.opening(table_format):
            reader = reading.table_reader(self.session, self.options, table_format)
            return self.of_frame(reader.load(storage.spark_path(self.paths[0])))

    def listed_by_spark(self) -> Route:
        """Spark scans Parquet itself, and hands other files to our readers."""
        with self.opening():
            files = storage.list_with_spark(self.session, self.paths)
            self.options.refuse_as_of("a plain file or folder")
            if storage.starts_like_parquet(self.session, files[0]):
                return self.of_frame(reading.scan_parquet(self.session, files, self.paths[0]))
            fetched = storage.fetched(self.session, files)
            source = open_files([replace(file, filesystem=fetched) for file in files], self.options, self._zone)
            return FileRoute(source, self, fetched)

    def _zone(self) -> str | None:
        return self.session.conf.get("spark.sql.session.timeZone")

    @contextmanager
    def opening(self, table_format: str | None = None) -> Iterator[None]:
        """Turns Spark's refusal of the input into ours."""
        try:
            yield
        except Exception as error:
            if not isinstance(error, PySparkException) and not type(error).__module__.startswith("py4j"):
                raise
            data, reason = ", ".join(os.fspath(path) for path in self.paths), reason_of(error)
            raise InputError(
                f"Spark cannot read {data} as a path or a table: {reason} Check the name and the files."
                if table_format is None
                else f"{data} is a {table_format.title()} table, whose files may hold deleted rows, and Spark cannot "
                f"read it: {reason} Add that format's connector to the session, or export the table."
                + " Or use --engine local."
                * (table_format == "delta")
            ) from error


class _ByTasks(Route):
    _passes: Passes

    @property
    def compiled_in_tasks(self) -> bool | None:
        return self._passes.ran_compiled_loops

    @property
    def most_result_bytes(self) -> float:
        return self._passes.most_result_bytes

    def keeps(self, spec: CellSpec) -> bool:
        return self._passes.keeps(spec)

    def _by_splits(self, session: SparkSession, read: task.SplitReader, reducer: Reducer[Value], name: str) -> Value:
        if read.fetched is None and is_quicker_on_the_driver(read.splits, reducer, parallelism(session)):
            self.name = "files on the driver"
            return reduced_here(read.splits, reducer)
        self.name = name
        return self._passes.reduce(partial(Feed.of_splits, session, read), reducer)


class FileRoute(LocalRoute, _ByTasks):
    """Tasks read their own splits with PyArrow, so Spark never decodes or hashes a string."""

    def __init__(self, source: Source, given: SparkInput, fetched: FetchedFiles | None = None) -> None:
        """With `fetched`, Spark hands each task the bytes of its files."""
        super().__init__(source)
        self._given, self._fetched, self._passes = given, fetched, Passes()
        self.name, self._on_the_driver = "files in Spark tasks", False

    def reduce(self, reducer: Reducer[Value]) -> Value:
        if self._on_the_driver:
            return super().reduce(reducer)
        progress.report("Reading rows on Spark")
        read = task.SplitReader(self.splits_for(reducer), reducer.wanted, self._fetched)
        return self._by_splits(self._given.session, read, reducer, "files in Spark tasks")

    def fallback(self, error: UnreachableStorageError) -> Route:
        if self._on_the_driver:
            raise error
        if isinstance(self.source, ParquetSource):
            _log.warning("Using Spark's own reader, which is slower, as the tasks cannot read with PyArrow: %s", error)
            return self._given.listed_by_spark()
        # Spark's own reader does not know the file's dialect, and the driver does.
        _log.warning("Reading on the driver, which is slower, as the tasks cannot: %s", error)
        self.name, self._on_the_driver = "files in process", True
        return self

    def frame(self, wanted: Callable[[Source], Wanted]) -> Any:
        source, given = self.source, self._given
        if not isinstance(source, TypedSource):
            chosen = replace(wanted(source), every_column=True)
            return reading.text_frame(given.session, self._reader(chosen), source.column_names)
        source.require(wanted(source).names)
        frame = reading.as_declared(self._typed_frame(source, wanted), source.schema, source.zoneless)
        return in_zone(frame, given.options.time_zone)

    def _typed_frame(self, source: TypedSource, wanted: Callable[[Source], Wanted]) -> Any:
        given = self._given
        if not reading.spark_scans(source, len(given.paths)):
            return reading.typed_frame(given.session, self._reader(Wanted((), (), every_column=True)), source)
        if source.files[0].filesystem.type_name != "local":
            return given.listed_by_spark().frame(wanted)
        files = [replace(file, path=storage.spark_path(file.path)) for file in source.files]
        with given.opening():
            return reading.scan_parquet(given.session, files, given.paths[0])

    def _reader(self, wanted: Wanted) -> task.SplitReader:
        return task.SplitReader(self.splits(wanted), wanted, self._fetched)


class FrameRoute(_ByTasks):
    """Tasks read the files of a DataFrame that is only a scan of Parquet, and Spark scans any other."""

    def __init__(self, frame: DataFrame, way: str, date_order: str | None) -> None:
        """`way` is one of `--frame-route`."""
        self._columns, self._way, self._date_order = FrameColumns(frame), way, date_order
        self._may_be_files = way == "auto" and not is_connect(frame.sparkSession)
        self._packs = True
        self._file_splits: dict[Wanted, Sequence[Split]] = {}
        self.name, self._passes = "groupBy", Passes()

    @property
    def columns(self) -> FrameColumns:
        return self._columns

    def frame(self, wanted: Callable[[Source], Wanted]) -> Any:
        return self.columns.original

    def reduce(self, reducer: Reducer[Value]) -> Value:
        if self.columns.original.isStreaming:
            raise InputError("A streaming DataFrame has no end to fit at. Use glmspark.stream, or a batch DataFrame.")
        progress.report("Reading rows on Spark")
        if self._may_be_files:
            try:
                session = self.columns.original.sparkSession
                return self._by_splits(session, self._file_reader(reducer), reducer, "DataFrame as files")
            except UnreachableStorageError as error:
                _log.debug("Spark scans the DataFrame itself. %s", error)
                self._may_be_files = False
        try:
            with reading.refusals():
                if isinstance(reducer, CellReducer) and reducer.most_cells != 0:
                    return cast(Value, self._cells(reducer))
                return self._by_arrow(reducer)
        except SeparatorInLevelError:
            self._packs = False
            return self.reduce(reducer)
        except UnreachableStorageError as error:
            message = f"The cells do not fit on the driver, and cannot be fitted in place: {as_written(error)}"
            raise UnreachableStorageError(message) from None

    def _file_reader(self, reducer: Reducer[Any]) -> task.SplitReader:
        from glmspark.engines.spark.plain_scan import plain_splits

        if (wanted := reducer.wanted) not in self._file_splits:
            self._file_splits[wanted] = plain_splits(self.columns, wanted)
        return task.SplitReader(sieved(self._file_splits[wanted], filter_of(reducer)), wanted)

    def _cells(self, reducer: CellReducer) -> Any:
        """`groupBy` needs nothing on the executors, and `mapInArrow` sends less to the driver: each backs the other."""
        is_many = self._way == "auto" and expects_many_keys(self.columns, reducer.specs, reducer.most_cells)
        if is_many or self._way == "arrow":
            try:
                return self._by_arrow(reducer)
            except UnreachableStorageError as error:
                _log.warning("Using groupBy, which is slower for so many cells. %s", error)
                self._way = "group_by"
                return self._by_grouping(reducer)
        with suppress(ResultTooLargeError):
            return self._by_grouping(reducer)
        self._way = "arrow"
        return self._by_arrow(reducer)

    def _by_grouping(self, reducer: CellReducer) -> Any:
        self.name = "groupBy"
        query = GroupBy(self.columns, reducer)
        try:
            return query.collected()
        except ResultTooLargeError:
            if not query.keeps_its_shuffle:
                raise
        return self._passes.reduce(partial(Feed.of_rows, query.shuffled, group_batches), query.reducer)

    def _by_arrow(self, reducer: Reducer[Value]) -> Value:
        self.name = "mapInArrow"
        return self._passes.reduce(partial(Feed.of_frame, self.columns, reducer.wanted, self._packs), reducer)

    def period_speller(self, first_pass: Cells) -> Callable[[Cells], Cells]:
        if (name := first_pass.spec.period) is None:
            return super().period_speller(first_pass)
        # One batch may not show the order of day and month, so all the periods decide it.
        order = self._date_order or evident_order(period_labels(first_pass))
        return partial(respelled_periods, respell=partial(iso_periods, name, order=order))
