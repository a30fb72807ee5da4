"""Files as a DataFrame. Spark scans plain Parquet; anything else goes through the same readers as in process."""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from inspect import signature
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
from pyspark.sql import Column, DataFrame, DataFrameReader, SparkSession, types
from pyspark.sql import functions as sql
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_schema

from glmspark.engines.spark import storage
from glmspark.engines.spark.columns import CATEGORICAL, ZONE, marked
from glmspark.engines.spark.executors import require_packages
from glmspark.engines.spark.literals import literal
from glmspark.engines.spark.session import workers_like_the_driver
from glmspark.engines.spark.tasks import assigned_splits
from glmspark.engines.task import REFUSAL_MARK, SplitReader, frame_rows
from glmspark.errors import InputError
from glmspark.files import PathLike
from glmspark.io import check_columns
from glmspark.io.extensions import is_labelled, labelled
from glmspark.io.listing import DataFile
from glmspark.io.memory import MemorySource
from glmspark.io.parquet import ParquetSource
from glmspark.io.partitions import Partitions
from glmspark.io.typed import PortableSplit, TypedSource
from glmspark.spec import ReadOptions

_MOST_TASKS = 1024


@contextmanager
def refusals() -> Iterator[None]:
    """Turn a task's refusal of a file back into an `InputError`."""
    try:
        yield
    except Exception as error:
        if found := re.search(f"{REFUSAL_MARK}(.+?){REFUSAL_MARK}", str(error), re.DOTALL):
            raise InputError(found[1]) from None
        raise


def text_frame(session: SparkSession, read: SplitReader, names: Sequence[str]) -> DataFrame:
    check_columns(names, read.wanted.names)
    kinds = [(name, pa.float64() if name in read.wanted.numbers else pa.string()) for name in names]
    return _read_by_tasks(session, read, pa.schema(kinds))


def typed_frame(session: SparkSession, read: SplitReader, source: TypedSource) -> DataFrame:
    """Of files that Spark would refuse, or misread."""
    return _with_numeric_partitions(portable_frame(session, read, source.schema), source.files, source.schema.names)


def portable_frame(session: SparkSession, read: SplitReader, schema: pa.Schema) -> DataFrame:
    """Read by tasks. `schema` serves where there is no row."""
    read = replace(read, splits=[PortableSplit(split) for split in read.splits])
    first = next((batch for split in read.splits for batch in split.batches(read.wanted)), None)
    return _read_by_tasks(session, read, schema if first is None else first.rows.schema)


def memory_frame(session: SparkSession, table: MemorySource) -> DataFrame:
    rows = table.arrow_columns(with_index=True)
    columns = [
        labelled(field, column.combine_chunks()) if is_labelled(field) else column
        for field, column in zip(rows.schema, rows.columns, strict=True)
    ]
    struct = _struct([column.type for column in columns])
    plain = pa.table([_cast(column, _for_spark(column.type)) for column in columns], struct.fieldNames())
    if session.version >= "4":
        frame = session.createDataFrame(plain, struct)
    else:
        frame = session.createDataFrame(plain.to_pandas(integer_object_nulls=True), struct)
    return as_declared(frame.toDF(*rows.column_names), rows.schema)


def as_declared(frame: DataFrame, schema: pa.Schema, zoneless: Collection[str] = ()) -> DataFrame:
    """With what Arrow's types say and Spark's cannot. Spark may take a time without a zone for one in UTC."""
    held = {field.name: field.dataType for field in frame.schema.fields}
    marks: dict[str, dict[str, Any]] = {}
    for field in schema:
        kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
        if isinstance(held.get(field.name), types.TimestampType) and field.name not in zoneless:
            marks[field.name] = {ZONE: getattr(kind, "tz", None) or "UTC"}
        elif pa.types.is_dictionary(field.type) and isinstance(held.get(field.name), types.NumericType):
            marks[field.name] = {CATEGORICAL: True}
    return marked(frame, marks)


def table_reader(session: SparkSession, options: ReadOptions, table_format: str | None = None) -> DataFrameReader:
    """For a table's folder, or without a format for its name."""
    reader = session.read if table_format is None else session.read.format(table_format)
    if table_format not in (None, "delta"):
        options.refuse_as_of(f"a table of {table_format.title()}")
    if (version := options.table_version) is None:
        return reader
    if isinstance(version, int):
        return reader.option("versionAsOf", version)
    return reader.option("timestampAsOf", version.isoformat())


def _struct(kinds: Sequence[pa.DataType]) -> types.StructType:
    """Spark would parse the users' names, and cannot hold two that are alike."""
    schema = pa.schema([(f"c{position}", _for_spark(kind)) for position, kind in enumerate(kinds)])
    return from_arrow_schema(schema, prefer_timestamp_ntz=True)


def _cast(column: pa.Array, kind: pa.DataType) -> pa.Array:
    """Spark's times end at the microsecond."""
    if isinstance(column, pa.ChunkedArray) and pa.types.is_dictionary(column.type):
        column = pa.chunked_array([chunk.dictionary_decode() for chunk in column.chunks], column.type.value_type)
    return column.cast(kind, safe=not pa.types.is_temporal(kind))


def _read_by_tasks(session: SparkSession, read: SplitReader, schema: pa.Schema) -> DataFrame:
    require_packages(session)
    struct = _struct(schema.types)
    # Later releases of Spark must be told the zone of instants, and earlier ones cannot be.
    zone: dict[str, Any] = {"timezone": "UTC"} if "timezone" in signature(to_arrow_schema).parameters else {}
    work = partial(frame_rows, read, to_arrow_schema(struct, **zone))
    with workers_like_the_driver(session):
        return assigned_splits(session, read, _MOST_TASKS).mapInArrow(work, struct).toDF(*schema.names)


def scan_parquet(session: SparkSession, files: Sequence[DataFile], given: PathLike) -> DataFrame:
    """File by file, as Spark would pass over a plain subfolder in silence."""
    paths = [storage.literally(file.path) for file in files]
    stored = session.read.option("mergeSchema", "true").option("recursiveFileLookup", "true").parquet(*paths)
    in_folders = [name for name in Partitions(files).names if name not in stored.columns]
    if not in_folders:
        return stored
    # Left to itself, Spark reads month=01 as 1.
    schema = types.StructType([*stored.schema.fields, *(types.StructField(n, types.StringType()) for n in in_folders)])
    base = storage.base_folder(storage.spark_path(given))
    frame = session.read.schema(schema).option("basePath", base).parquet(*paths)
    return _with_numeric_partitions(frame, files, stored.columns)


def _with_numeric_partitions(frame: DataFrame, files: Sequence[DataFile], stored: list[str]) -> DataFrame:
    names, partitions = frame.columns, Partitions(files)
    kinds = {name: partitions.lossless_type(name) for name in partitions.names if name not in stored}
    misread = _misread_folders(files)

    def column(position: int, name: str) -> Column:
        values = sql.col(f"c{position}")
        if name in kinds and misread:
            values = sql.coalesce(sql.try_element_at(literal(misread, "map<string, string>"), values), values)
        return values.cast(kinds[name]) if name in kinds else values

    columns = [column(position, name) for position, name in enumerate(names)]
    return frame.toDF(*(f"c{i}" for i in range(len(names)))).select(*columns).toDF(*names)


def _misread_folders(files: Sequence[DataFile]) -> dict[str, str]:
    """PyArrow and Polars escape a folder's name as UTF-8, and Spark takes each of those bytes for a character."""
    escaped = {found for file in files for found in re.findall(r"=([^/]*%[89A-Fa-f][^/]*)/", file.path)}
    return {unquote(text, "latin-1"): unquote(text) for text in escaped}


def spark_scans(source: TypedSource, n_paths: int) -> bool:
    """Spark refuses the nanoseconds that pandas writes, names that differ only in case, and two trees of partitions.

    Nor does it know of pandas' own types and index.
    """
    first, *others = source.schemas
    has_foreign_types = any(is_labelled(field) or _is_beyond_spark(field.type) for field in first)
    has_twins = len({name.lower() for name in first.names}) < len(first)
    has_two_trees = n_paths > 1 and bool(source.files[0].partition)
    is_changed = source.has_index or source.differs_in_case or source.is_converted
    is_plain = isinstance(source, ParquetSource) and not is_changed
    return is_plain and all(map(first.equals, others)) and not (has_foreign_types or has_twins or has_two_trees)


def _is_beyond_spark(kind: pa.DataType) -> bool:
    return bool(
        (pa.types.is_timestamp(kind) and kind.unit == "ns") or pa.types.is_float16(kind) or pa.types.is_time(kind)
    )


def _for_spark(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_dictionary(kind):
        return _for_spark(kind.value_type)
    if pa.types.is_unsigned_integer(kind):
        return pa.decimal128(20) if kind.bit_width == 64 else pa.int64()
    if pa.types.is_timestamp(kind):
        return pa.timestamp("us", kind.tz and "UTC")
    if pa.types.is_duration(kind):
        return pa.duration("us")
    if pa.types.is_float16(kind) or pa.types.is_date64(kind):
        return pa.float32() if pa.types.is_float16(kind) else pa.date32()
    is_text = str(kind) in ("null", "large_string", "string_view") or pa.types.is_time(kind)
    return pa.string() if is_text else kind
