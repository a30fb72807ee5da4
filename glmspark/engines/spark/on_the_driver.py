"""Seeing that tasks would only pass Parquet rows on to the driver, which can read them sooner than receive them."""

from collections.abc import Sequence
from typing import Any

from glmspark.cells.limits import room_taken_by
from glmspark.engines.reducers import CellReducer, Reducer
from glmspark.io import Split
from glmspark.io.base import unwrapped
from glmspark.io.parquet import open_parquet
from glmspark.io.typed import TypedSplit
from glmspark.threads import thread_count

# Fewer rows are quick either way.
_FEWEST_ROWS = 1_000_000
# A thread fits so many in about the time that Spark takes to start a fit's passes.
_ROWS_TO_A_THREAD = 5_000_000
# A core of an executor does about half of what one here does, since each pass takes the cells out of the JVM.
_CORES_TO_A_THREAD = 2
_LEAST_CELLS_TO_A_ROW = 0.25


def is_quicker_on_the_driver(splits: Sequence[Split], reducer: Reducer[Any], cores: int | None) -> bool:
    """Judged by the first file and its first batch. Only the speed of a fit depends on the answer.

    `cores` are the cluster's. Under Spark Connect they are unknown, and this process may be far from the files.
    """
    if cores is None or not isinstance(reducer, CellReducer) or not reducer.most_cells:
        return False
    rows, threads = _estimated_rows(splits), thread_count()
    if rows < _FEWEST_ROWS or (rows > _ROWS_TO_A_THREAD * threads and cores > _CORES_TO_A_THREAD * threads):
        return False
    if not (batch := next(splits[0].batches(reducer.wanted), None)):
        return False
    parts = reducer.of_batch(batch)
    cells = sum(part.cells.n_cells + sum(map(len, part.rows)) for part in parts)
    room = sum(part.cells.n_cells + room_taken_by(part.rows) for part in parts)
    return cells >= _LEAST_CELLS_TO_A_ROW * len(batch) and room * rows / len(batch) < reducer.most_cells


def _estimated_rows(splits: Sequence[Split]) -> float:
    """Zero unless the files are Parquet."""
    stored = list(map(unwrapped, splits))
    if not stored or not isinstance(first := stored[0], TypedSplit) or first.reading.open_file is not open_parquet:
        return 0
    with open_parquet(first.file, first.reading.options) as content:
        size = sum(split.file.size for split in stored if not split.part.first_row)
        return float(content.count_rows() * size / first.file.size)
