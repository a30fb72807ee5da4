"""Cells by Spark's own aggregation. It serves any DataFrame, and needs no Python on the executors."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as sql

from glmspark.cells.levels import bin_floor
from glmspark.cells.rows import row_checks, row_values, table_keys
from glmspark.engines.accumulator import Gathered
from glmspark.engines.groups import USABLE, Grouping, GroupReducer
from glmspark.engines.reduce import ResultTooLargeError, used_by
from glmspark.engines.reducers import CellReducer
from glmspark.engines.spark.columns import FrameColumns
from glmspark.engines.spark.session import collect_arrow, is_connect
from glmspark.engines.spark.settings import SqlSettings
from glmspark.engines.spark.sql_text import TEXT, Sql, first_true, null_unless
from glmspark.families import Column, Columns
from glmspark.spec import CellSpec, Key

# A limit costs a stage. Past this many groups Spark's own limit on a result, 1 GB by default, does the same for free.
_MOST_GROUPS_TO_LIMIT = 20_000_000


@dataclass(frozen=True, eq=False)
class _Summed:
    """One set of keys and the values summed over it."""

    reason: Column
    keys: dict[Key, Column]
    values: Columns


class GroupBy:
    """One scan and one shuffle, however many specs: where there are several groupings, each row is sent to each."""

    def __init__(self, columns: FrameColumns, reducer: CellReducer) -> None:
        wanted = used_by(reducer.specs)
        # The user's columns, under names that are safe in SQL.
        numbers = {name: Sql(f"x{position}") for position, name in enumerate(wanted.numbers)}
        factors = {name: Sql(f"f{position}") for position, name in enumerate(wanted.factors)}
        frame = columns.frame.select(
            *(columns.number(name).alias(number.text) for name, number in numbers.items()),
            *(columns.factor(name).alias(level.text) for name, level in factors.items()),
        )
        plans = []
        for number, spec in enumerate(reducer.specs):
            frame, reasons, summed = _plan(frame, numbers, factors, spec, f"s{number}_")
            plans.append((reasons, summed))
        self._groups, groupings = _grouped(frame, [one for _, summed in plans for one in summed])
        layouts = [(reasons, [groupings.pop(0) for _ in summed]) for reasons, summed in plans]
        self.reducer = GroupReducer(reducer.specs, reducer.most_cells, layouts)

    def collected(self) -> list[Gathered]:
        """Raises `ResultTooLargeError` where the groups are too many to bring to the driver."""
        groups, most, limit = self._groups, self.reducer.most_cells, None
        if most is not None and most < _MOST_GROUPS_TO_LIMIT:
            groups = (groups if is_connect(groups.sparkSession) else self.shuffled).limit(limit := most + 1)
        if len(result := collect_arrow(groups)) == limit:
            raise ResultTooLargeError(
                "The cells do not fit in --memory-gb. Raise it, or bin or round the linear terms."
            )
        return self.reducer.merged([self.reducer.of_groups(result)])

    @cached_property
    def shuffled(self) -> DataFrame:
        """The groups, on a classic session. Every query of this starts from one shuffle, and not from the rows."""
        session, java = self._groups.sparkSession, self._groups._jdf
        with SqlSettings(session).for_tasks():
            rows = java.queryExecution().toRdd()
        java_session: Any = session._jsparkSession
        return DataFrame(java_session.internalCreateDataFrame(rows, java.schema(), False), session)


def _plan(
    frame: DataFrame, inputs: Columns, factors: Columns, spec: CellSpec, prefix: str
) -> tuple[DataFrame, list[str], list[_Summed]]:
    checks = row_checks(spec, TEXT, inputs)
    reason = Sql(prefix + "reason")
    frame = frame.selectExpr("*", first_true([applies for _, applies in checks], USABLE).named(reason.text))
    usable = Sql(f"({reason.text} = {USABLE})")
    # A row that is left out has only nulls from here on, so ANSI mode finds nothing to divide by zero.
    numbers: Columns = {name: Sql(f"{prefix}n{position}") for position, name in enumerate(spec.number_columns)}
    frame = frame.selectExpr("*", *(null_unless(usable, inputs[n]).named(x.text) for n, x in numbers.items()))
    values = row_values(spec, TEXT, numbers)
    keys = {}
    for key in spec.keys:
        if key.kind == "factor":
            level = factors[key.column]
            keys[key] = level if key == spec.period_key else null_unless(usable, level)
        else:
            keys[key] = bin_floor(TEXT, key, numbers[key.column]) if key.kind == "bin" else numbers[key.column]
    per_cell = {f"cell {name}": value for name, value in values.per_cell.items()}
    overall = {f"overall {name}": value for name, value in values.overall.items()}
    if not values.total_keys:
        groupings = [_Summed(reason, keys, per_cell | overall)]
    else:
        total_keys = {key: (keys | values.total_keys)[key] for key in table_keys(spec)[1]}
        groupings = [_Summed(reason, keys, per_cell), _Summed(reason, total_keys, overall)]
    return frame, [why for why, _ in checks], groupings


def _grouped(frame: DataFrame, summed: list[_Summed]) -> tuple[DataFrame, list[Grouping]]:
    several = len(summed) > 1
    if several:
        frame = frame.selectExpr("*", f"explode(sequence(0, {len(summed) - 1})) AS turn")
    keys, inputs, sums, groupings = ["turn"] * several, ["turn"] * several, ["count(1) AS n_rows"], []
    for number, one in enumerate(summed):
        grouping = Grouping(
            number if several else None,
            f"r{number}",
            {key: f"k{number}_{position}" for position, key in enumerate(one.keys)},
            {name: f"v{number}_{position}" for position, name in enumerate(one.values)},
        )
        own_keys, columns = [grouping.reason, *grouping.keys.values()], [one.reason, *one.keys.values()]
        for alias, column in zip([*own_keys, *grouping.values.values()], [*columns, *one.values.values()], strict=True):
            inputs.append((null_unless(Sql(f"turn = {number}"), column) if several else column).named(alias))
        keys += own_keys
        sums += _aggregates(grouping.values)
        groupings.append(grouping)
    return frame.selectExpr(*inputs).groupBy(*keys).agg(*map(sql.expr, sums)), groupings


def _aggregates(aliases: dict[str, str]) -> list[str]:
    sums = []
    for name, y in aliases.items():
        if name.endswith("mean"):
            w = aliases[name.removesuffix("mean") + "weight"]
            parts = f"sum({w} * {y})", f"sum({w} * {y} * {y})", f"sum({y})"
            covariances = f"covar_pop({w} * {y}, {y})", f"covar_pop({w}, {y})"
            sums += [f"{part} AS {y}_{position}" for position, part in enumerate(parts + covariances)]
        else:
            sums.append(f"sum({y}) AS {y}")
    return sums
