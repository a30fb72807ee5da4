"""A DataFrame's rows in few columns, on their way to `mapInArrow`."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial

from pyspark.sql import Column, DataFrame, types

from glmspark.engines import task
from glmspark.engines.packed_text import SEPARATOR, has_a_loop, scanned_batches
from glmspark.engines.spark.columns import FrameColumns
from glmspark.engines.spark.sql_text import Sql
from glmspark.io import Batch, Wanted
from glmspark.spec import MISSING_LEVEL

# PyArrow splits only the distinct strings, and with more factors those are nearly as many as the rows.
_MOST_SPLIT_BY_ARROW = 5


def _packed(factors: Sequence[Sql]) -> Sql:
    """What `packed_text.unpacked` takes apart. `concat_ws` alone would skip a null."""
    parts = ", ".join(f"coalesce({factor.text}, '{MISSING_LEVEL}')" for factor in factors)
    return Sql(f"concat_ws(char({ord(SEPARATOR)}), {parts})")


def narrow_rows(
    columns: FrameColumns, wanted: Wanted, packs: bool
) -> tuple[DataFrame, Callable[[task.ArrowBatches], Iterable[Batch]]]:
    """What Spark is to send, and how a task reads that."""

    def chosen(name: str) -> Column:
        return columns.factor(name) if name in wanted.factors else columns.number(name)

    aliases = {name: Sql(f"w{position}") for position, name in enumerate(wanted.names)}
    texts = [name for name in wanted.factors if packs and isinstance(columns.type_of(name), types.StringType)]
    count = min(len(texts), 1) if has_a_loop() else math.ceil(len(texts) / _MOST_SPLIT_BY_ARROW)
    bundles = [*(texts[start::count] for start in range(count)), *([name] for name in aliases if name not in texts)]
    sent = (_packed([aliases[name] for name in names]) if names[1:] else aliases[names[0]] for names in bundles)
    rows = columns.frame.select(*(chosen(name).alias(alias.text) for name, alias in aliases.items()))
    rows = rows.selectExpr(*(column.named(f"b{position}") for position, column in enumerate(sent)))
    return rows, partial(scanned_batches, wanted, bundles)
