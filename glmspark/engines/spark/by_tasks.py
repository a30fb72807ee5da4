"""What the routes whose passes run in Spark's tasks have in common."""

from functools import partial

from pyspark.sql import SparkSession

from glmspark.engines import task
from glmspark.engines.local import Route, reduced_here
from glmspark.engines.reducers import Reducer, Value
from glmspark.engines.spark.on_the_driver import is_quicker_on_the_driver
from glmspark.engines.spark.passes import Passes
from glmspark.engines.spark.session import parallelism
from glmspark.engines.spark.tasks import Feed
from glmspark.spec import CellSpec


class ByTasks(Route):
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
