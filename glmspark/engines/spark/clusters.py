"""Clusters on Spark: the rows are shuffled by cluster, and only sums reach the driver."""

from collections.abc import Callable
from typing import Any

from pyspark.sql import functions as sql

from glmspark.cells import Cells
from glmspark.engines.cluster_reducer import ClusterReducer
from glmspark.engines.local import Route
from glmspark.engines.reduce import wanted_by
from glmspark.engines.spark.columns import FrameColumns
from glmspark.engines.spark.frame_route import FrameRoute
from glmspark.engines.spark.levels import level_key
from glmspark.spec import CellSpec

# Up to this many, each task returns a sum for every cluster. A shuffle would send a large one to a single task.
_FEW_CLUSTERS = 5_000


def reduce_by_cluster(route: Route, spec: CellSpec, work: Callable[[Cells], Any]) -> Any:
    wanted = wanted_by([spec])
    columns = FrameColumns(route.frame(lambda _: wanted))
    # Texts such as 7 and 7.0 are one level, so they must be neighbours.
    cluster = level_key(columns.factor(name := str(spec.cluster)), columns.type_of(name)).column
    if columns.frame.agg(sql.approx_count_distinct(cluster)).collect()[0][0] <= _FEW_CLUSTERS:
        return route.reduce(ClusterReducer(spec, work, is_sorted=False))
    together = columns.restored(columns.frame.repartition(cluster).sortWithinPartitions(cluster), [])
    return FrameRoute(together, "arrow", None).reduce(ClusterReducer(spec, work))
