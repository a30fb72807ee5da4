"""Spark's routes to an input's rows, the choice among them, and what each falls back to."""

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession

from glmspark import progress
from glmspark.engines import task
from glmspark.engines.local import LocalRoute, Route
from glmspark.engines.reducers import Reducer, Value
from glmspark.engines.spark import reading, storage
from glmspark.engines.spark.by_tasks import ByTasks
from glmspark.engines.spark.columns import in_zone
from glmspark.engines.spark.frame_route import FrameRoute
from glmspark.engines.spark.passes import Passes
from glmspark.engines.spark.session import get_session, reason_of
from glmspark.errors import InputError, as_written
from glmspark.files import PathLike, UnreachableStorageError
from glmspark.io import Source, Wanted, open_files
from glmspark.io.delta import DeltaSource
from glmspark.io.fetched import FetchedFiles
from glmspark.io.listing import TableFolderError
from glmspark.io.memory import MemorySource
from glmspark.io.parquet import ParquetSource
from glmspark.io.typed import TypedSource
from glmspark.io.zones import instants_in
from glmspark.spec import ReadOptions

_NOT_PLAIN = "The Delta table's files cannot be read plainly. Add Delta's connector to the session."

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
        is_listed_by_arrow = True
        try:
            try:
                return FileRoute(open_with_arrow(), self)
            except UnreachableStorageError as error:
                _log.warning("Using Spark's own reader, which is slower, as PyArrow cannot read the files: %s", error)
                is_listed_by_arrow = False
                return self.listed_by_spark()
        except TableFolderError as error:
            table_format, root = error.table_format, error.root
        if len(self.paths) > 1:
            raise InputError(f"A {table_format.title()} table must be the only input. Join the others to it first.")
        if table_format == "delta" and self.frame_route == "auto" and is_listed_by_arrow:
            return self._of_delta(root)
        return self.by_connector(table_format)

    def _of_delta(self, root: str) -> Route:
        try:
            source = DeltaSource(root, self.options, self._zone)
            route, is_plain = DeltaRoute(source, self), source.has_plain_files()
        except InputError as refusal:
            try:
                return self.by_connector("delta")
            except InputError as error:
                raise InputError(f"{as_written(error)} Without the connector: {as_written(refusal)}") from None
        return route if is_plain else route.fallback(UnreachableStorageError(_NOT_PLAIN))

    def by_connector(self, table_format: str) -> Route:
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


class FileRoute(LocalRoute, ByTasks):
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


class DeltaRoute(FileRoute):
    """Tasks read the files that the log lists, which is faster than Delta's connector and does not need it."""

    source: DeltaSource

    def reduce(self, reducer: Reducer[Value]) -> Value:
        if not (self._on_the_driver or self.source.has_plain_files(reducer.wanted)):
            raise UnreachableStorageError(_NOT_PLAIN)
        return super().reduce(reducer)

    def fallback(self, error: UnreachableStorageError) -> Route:
        try:
            return self._by_connector()
        except InputError:
            return super().fallback(error)

    def frame(self, wanted: Callable[[Source], Wanted]) -> Any:
        """Here the connector comes first, as its rows need not pass through Python."""
        source, every = self.source, Wanted((), (), every_column=True)
        try:
            return self._by_connector().frame(wanted)
        except InputError:
            if not source.has_plain_files(every):
                raise
        frame = reading.portable_frame(self._given.session, self._reader(every), source.schema)
        frame = reading.as_declared(frame, source.schema, instants_in(source.schema))
        return in_zone(frame, self._given.options.time_zone)

    def _by_connector(self) -> Route:
        """At the version that earlier passes have read."""
        options = replace(self._given.options, as_of=str(self.source.version))
        return replace(self._given, options=options).by_connector("delta")
