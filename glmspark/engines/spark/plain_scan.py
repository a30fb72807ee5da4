"""Proving that a DataFrame only selects from Parquet files and small tables, and finding its splits."""

import json
import os
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any
from urllib.parse import quote

import pyarrow as pa
from py4j.protocol import Py4JError
from pyspark.errors import PySparkException

from glmspark.engines.spark.catalyst import scalar
from glmspark.engines.spark.columns import FrameColumns
from glmspark.engines.spark.logical_plan import RELATION, view_of
from glmspark.engines.spark.session import reason_of
from glmspark.engines.views import NotAPlainScanError, View, ViewSplit
from glmspark.errors import InputError
from glmspark.files import as_mounted, locate
from glmspark.io import Split, Wanted
from glmspark.io.listing import DataFile, files_of_sizes
from glmspark.io.parquet import ParquetSource
from glmspark.spec import ReadOptions

_SOURCES = "org.apache.spark.sql.execution.datasources."
_PARQUET, _DELTA = _SOURCES + "parquet.ParquetFileFormat", "org.apache.spark.sql.delta.DeltaParquetFileFormat"
_DELTA_SNAPSHOT = "org.apache.spark.sql.delta.stats.PreparedDeltaFileIndex"
# These choose files or columns, and the plan shows their outcome. Any other option may change how a value is read.
_PLAIN_OPTIONS = {
    *("path", "paths", "basepath", "mergeschema", "recursivefilelookup", "pathglobfilter", "modifiedbefore"),
    *("modifiedafter", "versionasof", "timestampasof", "compression", "serialization.format"),
}
_FILE_STATUS = re.compile(r"\{path=(.+?); isDirectory=false; length=(\d+); replication=", re.DOTALL)
# Another build may have other classes, or forbid calls to them. Calling an absent class is a TypeError.
_OF_ANOTHER_SPARK = Py4JError, PySparkException, LookupError, TypeError

Partition = dict[str, pa.Scalar]


def plain_splits(columns: FrameColumns, wanted: Wanted) -> Sequence[Split]:
    """Needs a classic session. Raises `NotAPlainScanError`, as the splits do where a file is not what Spark expects."""
    try:
        relation, view = _proven(columns, wanted)
        listed = [(*file, partition) for partition, files in _partitions(relation, view) for file in files]
        # Spark lists in no fixed order, and the first file decides the case of the names.
        listed.sort(key=lambda file: file[0])
        if not listed or view.columns.keys() <= listed[0][2].keys():
            raise NotAPlainScanError("Nothing is read from a file.")
        files = _as_arrow_finds(relation, [(path, size) for path, size, _ in listed])
        partitions = {file.path: partition for file, (*_, partition) in zip(files, listed, strict=True)}
        splits: Sequence[Any] = ParquetSource(files, ReadOptions()).splits(Wanted((), ()))
        return [ViewSplit(split, view, partitions[split.file.path]) for split in splits]
    except (*_OF_ANOTHER_SPARK, InputError, pa.ArrowException, OSError, OverflowError, RecursionError) as error:
        raise NotAPlainScanError(reason_of(error)) from None


def _proven(columns: FrameColumns, wanted: Wanted) -> tuple[Any, View]:
    session = columns.original.sparkSession
    if str(session.conf.get("spark.sql.caseSensitive")).lower() == "true":
        raise NotAPlainScanError("The session tells names apart by case, and the reader of files does not.")
    # A DataFrame remembers its optimised plan, which would miss a later cache().
    query = columns.original._jdf.alias("glmspark").queryExecution()
    leaves = query.analyzed().collectLeaves()
    scans = [leaf for leaf in map(leaves.apply, range(leaves.size())) if _class_of(leaf) == RELATION]
    if not scans:
        raise NotAPlainScanError("The plan does not start from files.")

    def check_scan(leaf: Any) -> None:
        if not any(scan.outputSet().contains(leaf.output().head()) for scan in scans):
            raise NotAPlainScanError("The optimiser has put files in place of another source.")
        _check_format(leaf.relation())

    positions = {name: columns.column_names.index(name) for name in wanted.names}
    relation, view = view_of(session, query.optimizedPlan(), positions, check_scan)
    for name in wanted.numbers:
        if view.outputs[name].kind in (pa.string(), pa.date32()):
            raise NotAPlainScanError(f"The column {name!r} holds no numbers.")
    return relation, view


def _check_format(relation: Any) -> None:
    file_format, index = relation.fileFormat(), relation.location()
    if (name := _class_of(file_format)) == _DELTA and _class_of(index) == _DELTA_SNAPSHOT:
        # Column mapping needs the second version of Delta's protocol, and deletion vectors the third.
        if index.protocol().minReaderVersion() != 1 or file_format.protocol().minReaderVersion() != 1:
            raise NotAPlainScanError("The Delta table may have deletion vectors or mapped columns.")
    elif name != _PARQUET or not _class_of(index).startswith("org.apache.spark.sql.execution."):
        raise NotAPlainScanError(f"The files are read by {name}.")
    if others := set(relation.options().keys().mkString("\n").lower().splitlines()) - _PLAIN_OPTIONS:
        raise NotAPlainScanError(f"The files are read with the option {min(others)}.")


def _class_of(java_object: Any) -> str:
    return str(java_object.getClass().getName())


def _partitions(relation: Any, view: View) -> Iterator[tuple[Partition, list[tuple[str, int]]]]:
    """Spark's own values for each partition, since a catalog's need not be what the folder's name says."""
    schema, kinds = relation.partitionSchema(), view.columns
    names = [field["name"] for field in json.loads(schema.json())["fields"]]
    used = [(position, name, schema.apply(position).dataType()) for position, name in enumerate(names) if name in kinds]
    no_filters = relation.location().rootPaths().take(0)
    folders = relation.location().listFiles(no_filters, no_filters).toVector()
    for folder in map(folders.apply, range(folders.size())):
        values = {name: folder.values().get(position, kind) for position, name, kind in used}
        partition = {name: scalar(None if v is None else str(v), kinds[name]) for name, v in values.items()}
        if not view.rules_out(partition):
            # One call for all the files, and not several for each.
            statuses = folder.files()
            files = [(path, int(size)) for path, size in _FILE_STATUS.findall(statuses.mkString("\n"))]
            if len(files) != statuses.size():
                raise NotAPlainScanError("Spark's list of the files is in an unknown form.")
            yield partition, [(path, size) for path, size in files if size]


def _as_arrow_finds(relation: Any, listed: list[tuple[str, int]]) -> list[DataFile]:
    """They must be there, with the sizes that Spark knows."""
    filesystem, path_of = _file_system(relation, [path for path, _ in listed])
    files = files_of_sizes(filesystem, [path_of(path) for path, _ in listed], [size for _, size in listed])
    if files is None:
        raise NotAPlainScanError("PyArrow does not find the files as Spark listed them.")
    return files


def _file_system(relation: Any, paths: list[str]) -> tuple[Any, Callable[[str], str]]:
    """Hadoop prints a path without escapes, so only its root is a URI."""
    root = re.sub(r"(?s)^([^:]+:(//[^/]*)?).*", r"\1", paths[0])
    if not all(path.startswith(root + "/") for path in paths):
        raise NotAPlainScanError("The files are on several file systems.")
    if root in ("file:", "file://", "dbfs:"):
        return locate("/")[0], lambda path: as_mounted(path) if root == "dbfs:" else path.removeprefix(root)
    if root.startswith("s3") and not {"AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"} & os.environ.keys():
        endpoint = relation.sparkSession().sessionState().newHadoopConf().get("fs.s3a.endpoint")
        if endpoint and not endpoint.endswith("amazonaws.com"):
            raise NotAPlainScanError("Spark has an S3 endpoint that PyArrow does not know.")
    filesystem, first = locate(root + quote(within := paths[0].removeprefix(root)))
    return filesystem, lambda path: first.removesuffix(within) + path.removeprefix(root)
