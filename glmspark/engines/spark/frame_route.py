"""The routes to a DataFrame's rows, the choice among them, and what each falls back to."""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, cast

from pyspark.sql import DataFrame

from glmspark import progress
from glmspark.cells import Cells
from glmspark.cells.periods import period_labels, respelled_periods
from glmspark.engines import task
from glmspark.engines.filters import sieved
from glmspark.engines.groups import group_batches
from glmspark.engines.packed_text import SeparatorInLevelError
from glmspark.engines.reduce import ResultTooLargeError
from glmspark.engines.reducers import CellReducer, Reducer, Value, filter_of
from glmspark.engines.spark import reading
from glmspark.engines.spark.by_tasks import ByTasks
from glmspark.engines.spark.columns import FrameColumns
from glmspark.engines.spark.group_by import GroupBy
from glmspark.engines.spark.key_count import expects_many_keys
from glmspark.engines.spark.passes import Passes
from glmspark.engines.spark.session import is_connect
from glmspark.engines.spark.tasks import Feed
from glmspark.errors import InputError, as_written
from glmspark.files import UnreachableStorageError
from glmspark.io import Source, Split, Wanted
from glmspark.io.dates import evident_order, iso_periods

_log = logging.getLogger(__name__)


class FrameRoute(ByTasks):
    """Tasks read the files of a DataFrame that is only a scan of Parquet, and Spark scans any other."""

    def __init__(self, frame: DataFrame, way: str, date_order: str | None) -> None:
        """`way` is one of `--frame-route`."""
        self._columns, self._way, self._date_order = FrameColumns(frame), way, date_order
        self._is_classic = not is_connect(frame.sparkSession)
        self._may_be_files = way == "auto" and self._is_classic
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
        try:
            return self._by_grouping(reducer)
        except ResultTooLargeError:
            if self._is_classic:
                raise
        self._way = "arrow"
        return self._by_arrow(reducer)

    def _by_grouping(self, reducer: CellReducer) -> Any:
        self.name = "groupBy"
        query = GroupBy(self.columns, reducer)
        try:
            return query.collected()
        except ResultTooLargeError:
            if not self._is_classic:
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
