"""The rows of Spark's `groupBy` as cells: on the driver, or in tasks where the driver cannot hold them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from glmspark.arrays import Floats, Ints
from glmspark.cells import Cells, Coded, Table
from glmspark.cells.levels import code_factor
from glmspark.cells.rows import REASON_KEY, table_keys
from glmspark.engines.accumulator import Gathered
from glmspark.engines.reduce import code_measured
from glmspark.engines.reducers import CellReducer
from glmspark.io.base import Batch, as_numbers
from glmspark.io.typed_file import rebatched
from glmspark.spec import CellSpec, Key

USABLE = -1


@dataclass(frozen=True)
class Grouping:
    """Where the result has one set of keys, and the values summed over it."""

    turn: int | None
    """Which rows are its own, if there are several groupings."""
    reason: str
    keys: dict[Key, str]
    values: dict[str, str]


@dataclass(frozen=True)
class GroupReducer(CellReducer):
    """Its batches are of groups, and not of the input's rows."""

    layouts: Sequence[tuple[list[str], list[Grouping]]] = ()
    """For each spec, the reasons to leave a row out, and the groupings of its cells and of its totals."""

    def of_batch(self, batch: Batch) -> list[Gathered]:
        return self.of_groups(pa.Table.from_batches([batch.rows]))

    def of_groups(self, result: pa.Table) -> list[Gathered]:
        return [
            Gathered(_cells(spec, reasons, [_Groups.of(result, grouping) for grouping in groupings]))
            for spec, (reasons, groupings) in zip(self.specs, self.layouts, strict=True)
        ]


def group_batches(sent: Iterable[pa.RecordBatch]) -> Iterator[Batch]:
    return (Batch(rows, {}, {}) for rows in rebatched(sent))


@dataclass(frozen=True, eq=False)
class _Groups:
    """One grouping's rows of the result."""

    reason: Ints
    keys: dict[Key, pa.Array]
    sums: dict[str, Floats]

    @staticmethod
    def of(result: pa.Table, grouping: Grouping) -> "_Groups":
        own = result if grouping.turn is None else result.filter(pc.equal(result["turn"], grouping.turn))

        def floats(alias: str) -> Floats:
            return np.asarray(own[alias].cast(pa.float64()).fill_null(0.0).to_numpy())

        means = {name: alias for name, alias in grouping.values.items() if name.endswith("mean")}
        sums = {
            name: floats(alias) for name, alias in {"rows": "n_rows", **grouping.values}.items() if name not in means
        }
        for name, alias in means.items():
            prefix, parts = name.removesuffix("mean"), [floats(f"{alias}_{position}") for position in range(5)]
            sums[name], sums[prefix + "spread"] = _moments(sums["rows"], sums[prefix + "weight"], parts)
        keys = {key: own[alias].combine_chunks() for key, alias in grouping.keys.items()}
        return _Groups(own[grouping.reason].to_numpy(), keys, sums)

    def table(self, keys: Sequence[Key], prefix: str) -> Table:
        """The usable groups over these keys, with the statistics of that prefix."""
        rows = np.flatnonzero(self.reason == USABLE)
        stats = {n.removeprefix(prefix): v[rows] for n, v in self.sums.items() if n == "rows" or n.startswith(prefix)}
        return Table.of([self.coded(key, rows) for key in keys], stats, len(rows))

    def coded(self, key: Key, rows: Ints) -> Coded:
        if key.kind == "factor":
            return code_factor(key, self.keys[key]).take(rows)
        return code_measured(key, as_numbers(key.column, self.keys[key])[rows])


def _moments(rows: Floats, weight: Floats, parts: list[Floats]) -> tuple[Floats, Floats]:
    """The weighted mean and centred sum of squares. Spark has no weighted variance, but its covariances are centred."""
    total, squares, unweighted, total_covariance, weight_covariance = parts
    with np.errstate(all="ignore"):
        mean = total / weight
        raw = squares - total * mean
        # With a the plain mean and e = y - a: sum(w e) = n cov(w, y), and sum(w e e) = n cov(w y, y) - a sum(w e).
        first = rows * weight_covariance
        centred = rows * total_covariance - unweighted / rows * first - first * first / weight
    return mean, np.where(rows > 1, np.maximum(np.where(raw > 1e-3 * squares, raw, centred), 0), 0)


def _cells(spec: CellSpec, reasons: list[str], groups: list[_Groups]) -> Cells:
    per_cell, overall = groups[0], groups[-1]
    cell_keys, total_keys, left_out_keys = table_keys(spec)
    rejected = np.flatnonzero(per_cell.reason != USABLE)
    why = Coded(REASON_KEY, pa.array(reasons), per_cell.reason[rejected])
    columns = [*(per_cell.coded(key, rejected) for key in left_out_keys[:-1]), why]
    left_out = Table.of(columns, {"rows": per_cell.sums["rows"][rejected]}, len(rejected))
    return Cells(spec, per_cell.table(cell_keys, "cell "), overall.table(total_keys, "overall "), left_out)
