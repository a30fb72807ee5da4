"""Inside a Spark task: the first pass, which leaves its cells with the executor, and later passes over those."""

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import reduce
from tempfile import SpooledTemporaryFile
from typing import Any

import numpy as np

from glmspark.cells import added
from glmspark.cells.source import outlined
from glmspark.engines.accumulator import Accumulator, Gathered
from glmspark.engines.reduce import no_cells
from glmspark.engines.reducers import CellReducer, SumReducer
from glmspark.engines.task import Record, Report, TaskWork, records_of, values_of
from glmspark.io import Batch
from glmspark.spec import CellSpec

_MOST_CELLS_IN_A_TASK = 8_000_000
# In memory. The rest waits on the executor's disk.
_MOST_BYTES_HELD_BACK = 64 << 20


def keep_input(
    read: Callable[[Any], Iterable[Batch]], reducer: CellReducer, most_sent: float, given: Iterable[Any]
) -> Iterator[Record]:
    """All of each spec's cells, in records whose kind starts with its position, and then a result for the driver.

    That has the cells too if they take at most `most_sent` bytes, and otherwise their outline.
    """
    most = min(reducer.most_cells or 1, _MOST_CELLS_IN_A_TASK)
    shelves = [_Shelf(position, spec, most) for position, spec in enumerate(reducer.specs)]
    for parts in map(reducer.of_batch, read(given)):
        for shelf, part in zip(shelves, parts, strict=True):
            yield from shelf.add(part)
    for shelf in shelves:
        yield from shelf.close(most_sent / len(shelves))
    report = Report(kept_bytes=np.array([shelf.bytes for shelf in shelves]))
    yield from records_of([shelf.for_the_driver.result()[0] for shelf in shelves], reducer, report)


def after_the_input(work: TaskWork, given: Iterable[Any]) -> Iterator[Record]:
    """Holds the records back until Spark has sent its last row.

    While a task writes, Spark goes on filling the same socket. Linux may then drop the JVM's acknowledgements with its
    data, and both sides wait for ever.
    """
    folder = os.environ.get("SPARK_LOCAL_DIRS", "").partition(",")[0]
    with SpooledTemporaryFile(_MOST_BYTES_HELD_BACK, dir=folder if os.path.isdir(folder) else None) as held:
        sizes = [(kind, held.write(payload)) for kind, payload in work(given)]
        held.seek(0)
        yield from ((kind, held.read(size)) for kind, size in sizes)


def reduce_kept(reducer: SumReducer, records: Iterable[Record]) -> Iterator[Record]:
    like, parts = no_cells(reducer.spec), (part for (part,) in values_of(records, CellReducer([reducer.spec])))
    cells = (each for part in parts for each in (part.cells, *(replace(like, table=table) for table in part.rows)))
    yield from records_of(reduce(added, map(reducer.work, cells), None), reducer, Report())


class _Shelf:
    """One spec's cells on their way out of a task, which holds about `most` of them at a time."""

    def __init__(self, position: int, spec: CellSpec, most: int) -> None:
        self._prefix, self._reducer, self._most = f"{position}/", CellReducer([spec]), most
        self._waiting: list[Gathered] = []
        self.for_the_driver = Accumulator([spec], threads=1)
        self.bytes = [0, 0]
        """Of merged cells, and of rows as they came."""

    def add(self, part: Gathered) -> Iterator[Record]:
        if part.rows:
            yield from self._put(part)
            self._outline(part)
            return
        self._waiting.append(part)
        if sum(each.cells.n_cells for each in self._waiting) > self._most or len(self._waiting) > 64:
            merged = self._merged()
            if merged.cells.n_cells > self._most // 2:
                yield from self._put(merged)
                self._outline(merged)
            else:
                self._waiting.append(merged)

    def close(self, most_sent: float) -> Iterator[Record]:
        last = self._merged()
        yield from self._put(last)
        if sum(self.bytes) <= most_sent:
            self.for_the_driver.add([last])
        else:
            self._outline(last)

    def _merged(self) -> Gathered:
        parts, self._waiting = self._waiting, []
        return self._reducer.merged(([part] for part in parts), threads=1)[0]

    def _put(self, part: Gathered) -> Iterator[Record]:
        for kind, payload in records_of([part], self._reducer):
            self.bytes[bool(part.rows)] += len(payload)
            yield self._prefix + kind, payload

    def _outline(self, part: Gathered) -> None:
        (table,) = part.rows or (part.cells.table,)
        self.for_the_driver.add([Gathered(outlined(replace(part.cells, table=table)), is_outline=True)])
