"""The Parquet files of one version of a Delta table, where they hold just its rows and so can be read plainly."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from glmspark.errors import InputError
from glmspark.files import UnreachableStorageError, locate
from glmspark.io.base import Batch, Wanted, decoded
from glmspark.io.listing import files_of_sizes
from glmspark.io.parquet import ParquetSource, open_parquet
from glmspark.io.schemas import spelled_like
from glmspark.io.typed import TypedSplit
from glmspark.io.zones import Zones, instants_in
from glmspark.spec import ReadOptions

# The last two change what a file means only where they are in use.
_PLAIN_FEATURES = {"timestampNtz", "v2Checkpoint", "vacuumProtocolCheck", "columnMapping", "deletionVectors"}
# These bind only writers. But the latest commits may not be in the log yet, or texts that differ may be one level.
_DOUBTFUL_FEATURES = re.compile("coordinatedCommits|collations")

Partition = Mapping[str, pa.Scalar]


def plain_parts(table: Any, root: str) -> list[tuple[TypedSplit, Partition]]:
    """Of a `deltalake.DeltaTable`, oldest first. Empty unless the log proves that the files hold just its rows."""
    if not _is_plain(table):
        return []
    added = pa.table(table.get_add_actions()).sort_by([("modification_time", "ascending"), ("path", "ascending")])
    relative = added["path"].to_pylist()
    # A clone names another table's files in full.
    if not relative or any(re.match(r"/|[\w+.-]+:", path) for path in relative):
        return []
    try:
        filesystem, folder = locate(root)
        paths = [f"{folder.rstrip('/')}/{unquote(path)}" for path in relative]
        files = files_of_sizes(filesystem, paths, added["size_bytes"].to_pylist())
    except (UnreachableStorageError, OSError):
        return []
    if files is None:
        return []
    partitions = dict(zip(paths, added["partition"], strict=True)) if table.metadata().partition_columns else {}
    splits: Sequence[Any] = ParquetSource(files, ReadOptions()).splits(Wanted((), ()))
    return [(split, dict(partitions.get(split.file.path, {}))) for split in splits]


def _is_plain(table: Any) -> bool:
    protocol, settings = table.protocol(), table.metadata().configuration
    features = set(protocol.reader_features or ())
    return (
        protocol.min_reader_version <= 3
        and features <= _PLAIN_FEATURES
        and not any(map(_DOUBTFUL_FEATURES.match, protocol.writer_features or ()))
        and settings.get("delta.columnMapping.mode", "none") == "none"
        and not ("deletionVectors" in features and any(batch.num_rows for batch in table.deletion_vectors()))
    )


def fields_wanted(schema: pa.Schema, wanted: Wanted) -> pa.Schema:
    names = schema.names if wanted.every_column else wanted.names or schema.names[:1]
    return pa.schema([(name, schema.field(name).type) for name in names])


@dataclass(frozen=True, eq=False)
class DeltaFileSplit:
    """In the table's own columns and types. A column that was added after the file is null."""

    split: TypedSplit
    partition: Partition
    schema: pa.Schema
    zones: Zones

    def batches(self, wanted: Wanted) -> Iterator[Batch]:
        fields = fields_wanted(self.schema, wanted)
        as_codes = {
            name for name in wanted.factors if not wanted.every_column and fields.field(name).type == pa.string()
        }
        with open_parquet(self.split.file, ReadOptions()) as content:
            spelling = spelled_like(content.stored.names, self.schema.names)
            stored = {spelling.get(own, own): own for own in content.stored.names}
            stored = {name: stored[name] for name in fields.names if name in stored and name not in self.partition}
            coded = [own for name, own in stored.items() if name in wanted.factors and not wanted.every_column]
            for rows in content.read(self.split.part, list(stored.values()), coded):
                columns = [
                    self._typed(rows.column(stored[field.name]), field, field.name in as_codes)
                    if field.name in stored
                    else pa.repeat(self.partition.get(field.name, pa.scalar(None)).cast(field.type), len(rows))
                    for field in fields
                ]
                batch = Batch.of(pa.record_batch(columns, names=fields.names), wanted)
                yield self.zones.applied(batch, instants_in(self.schema))

    def _typed(self, column: pa.Array, field: pa.Field, as_codes: bool) -> pa.Array:
        try:
            if as_codes and pa.types.is_dictionary(column.type):
                return pa.DictionaryArray.from_arrays(column.indices, column.dictionary.cast(field.type), safe=False)
            return decoded(column).cast(field.type)
        except pa.ArrowException as error:
            raise InputError(
                f"{self.split.file.path} has {field.name!r} as {column.type}, and its Delta table as {field.type} "
                f"({error}). Write the table again."
            ) from None
