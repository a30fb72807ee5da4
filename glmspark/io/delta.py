"""A Delta table without Spark's connector. deltalake reads the log, which says what files, rows and names count."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc

from glmspark.errors import InputError
from glmspark.files import is_remote
from glmspark.io.base import Batch, Split, Wanted, is_numeric_type
from glmspark.io.dates import with_iso_periods
from glmspark.io.delta_files import DeltaFileSplit, Partition, fields_wanted, plain_parts
from glmspark.io.typed import TypedSplit
from glmspark.io.typed_file import rebatched
from glmspark.io.zones import SessionZone, Zones, instants_in
from glmspark.spec import ReadOptions


class DeltaSource:
    """One version, for every pass, whatever is written meanwhile."""

    def __init__(self, root: str, options: ReadOptions, session_zone: SessionZone = None) -> None:
        try:
            from deltalake import DeltaTable
        except ImportError:
            raise InputError(
                f"{root} is a Delta table, whose files may hold deleted rows. Reading its log needs deltalake: "
                "pip install 'glmspark[delta]'. Or use --engine spark with Delta's connector."
            ) from None
        if not is_remote(root) and unquote(root) != root:
            raise InputError(f"deltalake would take the Delta table {root} for {unquote(root)}. Rename the folder.")
        self.root, self._options, self._session_zone = root, options, session_zone
        with _refusals(root):
            self._table = DeltaTable(root)
            if options.table_version is not None:
                _travel(self._table, options.table_version, root)
            self.schema = pa.schema(self._table.schema().to_arrow())
        self.column_names = self.schema.names

    def is_numeric(self, name: str) -> bool:
        return is_numeric_type(self.schema.field(name).type)

    def categories(self, name: str) -> Sequence[pa.Array]:
        return []

    def splits(self, wanted: Wanted) -> Sequence[Split]:
        zones = Zones.of(self._options, self._session_zone, self.schema, wanted)
        splits: list[Split] = [_Scan(self._table, self.root, self.schema, zones)]
        if self.has_plain_files(wanted):
            splits = [DeltaFileSplit(split, partition, self.schema, zones) for split, partition in self._plain_parts]
        return with_iso_periods(splits, wanted, self._options)

    @property
    def version(self) -> int:
        return int(self._table.version())

    def has_plain_files(self, wanted: Wanted | None = None) -> bool:
        """If so, our own reader serves, which is faster and can run in Spark's tasks."""
        kinds = [] if wanted is None else fields_wanted(self.schema, wanted).types
        return bool(self._plain_parts) and not any(map(pa.types.is_nested, kinds))

    @cached_property
    def _plain_parts(self) -> list[tuple[TypedSplit, Partition]]:
        with _refusals(self.root):
            return plain_parts(self._table, self.root)


@dataclass(frozen=True, eq=False)
class _Scan:
    table: Any
    root: str
    schema: pa.Schema
    zones: Zones

    def batches(self, wanted: Wanted) -> Iterator[Batch]:
        for rows in rebatched(self._rows(fields_wanted(self.schema, wanted))):
            yield self.zones.applied(Batch.of(rows, wanted), instants_in(self.schema))

    def _rows(self, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
        """In the table's own types: the scan gives views and dictionaries, and a dictionary would be a factor."""
        with _refusals(self.root):
            texts = {field.name for field in schema if field.type == pa.string()}
            partition_texts = texts.intersection(self.table.metadata().partition_columns)
            for scanned in self.table.scan(columns=schema.names):
                rows = pa.record_batch(scanned)
                columns = {field.name: rows.column(field.name).cast(field.type) for field in schema}
                for name in partition_texts:
                    # To Delta an empty partition value is a null.
                    columns[name] = pc.if_else(pc.equal(columns[name], ""), None, columns[name])
                yield pa.record_batch(list(columns.values()), schema=schema)


def _travel(table: Any, target: int | datetime, root: str) -> None:
    if isinstance(target, int) and target > table.version():
        raise InputError(f"{root} has no version {target}: its latest is {table.version()}. Check --as-of.")
    table.load_as_version(target)
    if isinstance(target, datetime):
        # Asked for a time before its first version, the library gives that version.
        millis = next((commit.get("timestamp") for commit in table.history(1)), None)
        written = target if millis is None else datetime.fromtimestamp(millis / 1000, UTC)
        if written > target:
            raise InputError(f"{root} has no version as old as {target}: its first is of {written}. Check --as-of.")


@contextmanager
def _refusals(root: str) -> Iterator[None]:
    """The library raises plain `Exception`s too."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        reason = str(error).strip().partition("\n")[0][:400]
        raise InputError(
            f"Cannot read the Delta table {root}, whose files may hold deleted rows ({reason}). Its log may be "
            "damaged, or this version vacuumed; if not, use --engine spark with Delta's connector."
        ) from error
