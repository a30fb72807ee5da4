"""The files behind a path, folder or glob."""

import glob
import os
import platform
import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import lru_cache, partial
from itertools import filterfalse, takewhile
from urllib.parse import unquote

from pyarrow import fs

from glmspark.errors import InputError, listing, logger
from glmspark.files import PathLike, UnreachableStorageError, absolute, is_remote, lies_within, locate, read_bytes
from glmspark.io.committed import MARKER, SINK_LOG, Read, committed, is_record
from glmspark.threads import ordered_map

_SCHEMES = {"gcs": "gs"}
TABLE_ENDINGS = (".parquet", ".orc")
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
# Beside Spark's markers and hidden files: Excel's lock files, and what Windows leaves in a folder.
HIDDEN = re.compile(r"[_.]|~\$|(?i:thumbs\.db|desktop\.ini)$|.*_\$folder\$$")
# Hadoop, WinSCP, browsers, rclone, gsutil and others; and the random ending of Amazon's command line.
_UNFINISHED = re.compile(
    r"(?i:.*\.(_COPYING_|(file)?part|partial|(cr|op)?download|(gs)?tmp|temp|in-?progress|uploading|incomplete)$)"
    r"|.*\.(csv|parquet|jsonl?|gz|xlsx)\.(?!\d+$)[0-9a-fA-F]{8}$"
)

_log = logger(__name__)


@dataclass(frozen=True)
class DataFile:
    filesystem: fs.FileSystem
    path: str
    size: int
    partition: tuple[tuple[str, str | None], ...] = ()
    """The columns that `name=value` folders below the given one supply."""
    modified: int = 0
    """In nanoseconds since 1970."""
    listed_by: str = field(default=platform.node(), compare=False)

    @property
    def is_fetched(self) -> bool:
        """Whether it lies where only Spark reaches."""
        return bool(self.filesystem.type_name == "fetched")

    def has_changed(self) -> bool:
        """Another machine may have a copy with a time of its own, and an object store rounds its times unevenly."""
        if not self.modified or self.is_fetched:
            return False
        now, has_one_clock = self.filesystem.get_file_info(self.path), self.listed_by == platform.node()
        is_touched = has_one_clock and self.filesystem.type_name == "local" and now.mtime_ns != self.modified
        return bool(now.size != self.size or is_touched)

    def refuse_if_changed(self) -> None:
        if self.has_changed():
            raise FileChangedError(f"{self.path} changed while it was being read. Run again once it is complete.")

    def __fspath__(self) -> str:
        """So that a listed file can stand wherever a path can."""
        kind = self.filesystem.type_name
        return self.path if kind in ("local", "fetched") else f"{_SCHEMES.get(kind, kind)}://{self.path}"


def files_of_sizes(filesystem: fs.FileSystem, paths: Sequence[str], sizes: Sequence[int]) -> list[DataFile] | None:
    """The files that a log or Spark has listed, if they are distinct and all there with these sizes."""
    found = list(ordered_map(filesystem.get_file_info, paths, 1 if filesystem.type_name == "local" else 16))
    if len(set(paths)) < len(paths) or [info.size for info in found] != list(sizes):
        return None
    return [
        DataFile(filesystem, path, info.size, modified=info.mtime_ns or 0)
        for path, info in zip(paths, found, strict=True)
    ]


class FileChangedError(InputError):
    """A file is no longer as it was listed."""


class TableFolderError(InputError):
    """The given folder is itself a Delta, Iceberg or Hudi table, whose log says which of its files count."""

    def __init__(self, location: str, table_format: str) -> None:
        super().__init__(
            f"{location} is a {table_format.title()} table. Reading its files as plain Parquet would count deleted "
            "rows: use --engine spark with that format's connector, or export the table."
        )
        self.table_format = table_format
        self.root = absolute(location)
        """An absolute path, or a URI."""


class NoFilesError(InputError):
    def __init__(self, location: str) -> None:
        super().__init__(f"{location} holds no data files. Check the path.")


def list_files(location: PathLike) -> list[DataFile]:
    """Sorted by path. Hidden files, uploads in progress and what a writer has not committed are no data."""
    if isinstance(location, DataFile):
        return [location]
    text = os.fspath(location)
    filesystem, path = locate(text)
    try:
        info = filesystem.get_file_info(path)
        root, pattern = split_glob(path) if info.type == fs.FileType.NotFound else (path, [])
        if info.type == fs.FileType.NotFound and not pattern:
            raise InputError(f"There is no file or folder {text}. Check the path; a table's name needs --engine spark.")
        found = {entry.path: entry for entry in ([info] if info.is_file else _walk(filesystem, root, pattern, text))}
        _refuse_part_of_table(filesystem, root, list(found), text)
        paths = list(found)
        if not info.is_file:
            paths += _sink_logs_above(filesystem, root, found)
            paths = whole_files(paths, partial(read_bytes, filesystem), text)
    except OSError as error:
        kind = UnreachableStorageError if is_remote(text) else InputError
        raise kind(f"Cannot list {text}: {error}. Check the path and its permissions.") from error
    if not paths:
        raise NoFilesError(text)
    entries = (found[path] for path in sorted(paths))
    return [DataFile(filesystem, e.path, e.size, partition_of(e.path[len(root) :]), e.mtime_ns or 0) for e in entries]


def split_glob(path: str) -> tuple[str, list[str]]:
    """The folder above the first wildcard, and the parts from there on."""
    parts = path.split("/")
    fixed = list(takewhile(lambda part: not glob.has_magic(part), parts))
    return "/".join(fixed) or "/", parts[len(fixed) :]


def is_passed_over(name: str, is_folder: bool, pattern: list[str]) -> bool:
    is_hidden = bool(HIDDEN.match(name)) and not (is_folder and "=" in name)
    return is_hidden or (bool(pattern) and not fnmatchcase(name, pattern[0]))


def _walk(filesystem: fs.FileSystem, folder: str, pattern: list[str], location: str) -> list[fs.FileInfo]:
    """The files that match, and the records of their writers."""
    entries = filesystem.get_file_info(fs.FileSelector(folder, allow_not_found=True))
    if table_format := _table_format(filesystem, entries):
        if folder.rstrip("/") == locate(location)[1].rstrip("/"):
            raise TableFolderError(location, table_format)
        raise part_of_table(location, folder, table_format)
    files = _walk(filesystem, folder, pattern[1:], location) if pattern[:1] == ["**"] else []
    for entry in entries:
        name, is_folder = entry.base_name, entry.type == fs.FileType.Directory
        if name == SINK_LOG:
            files += _sink_log(filesystem, folder)
        elif MARKER.match(name):
            files.append(entry)
        elif is_passed_over(name, is_folder, pattern):
            continue
        elif is_folder:
            files += _walk(filesystem, entry.path, pattern if pattern[:1] == ["**"] else pattern[1:], location)
        elif entry.is_file and len(pattern) <= 1:
            files.append(entry)
    return files


def _sink_log(filesystem: fs.FileSystem, folder: str) -> list[fs.FileInfo]:
    """A sink that has committed nothing has an empty log, which must still show."""
    log = f"{folder}/{SINK_LOG}"
    if filesystem.get_file_info(log).type != fs.FileType.Directory:
        return []
    return list(filesystem.get_file_info(fs.FileSelector(log))) or [fs.FileInfo(f"{log}/.")]


def _sink_logs_above(filesystem: fs.FileSystem, root: str, paths: Iterable[str]) -> list[str]:
    logs = []
    for folder in ancestors(root) if any("/part-" in path for path in paths) else ():
        # Permission to read a folder need not extend to its parents.
        with suppress(OSError):
            logs += [entry.path for entry in _sink_log(filesystem, folder)]
    return logs


def whole_files(paths: Collection[str], read: Read, location: str) -> list[str]:
    """Of the files at a location and their writers' records, the data that is complete."""
    # A glob such as *.tmp asks for such files.
    whole = committed(paths if _UNFINISHED.match(location) else filterfalse(_UNFINISHED.match, paths), read)
    if left_out := [path for path in set(paths).difference(whole) if not is_record(path)]:
        _tell_once(listing(sorted(left_out), 3))
    return whole


@lru_cache(maxsize=64)
def _tell_once(names: str) -> None:
    """A stream lists its folder every second."""
    _log.warning("Passed over what is still being written, or is not committed: %s.", names)


def ancestors(path: str) -> list[str]:
    return [path[: slash.start()] for slash in re.finditer("/", path.rstrip("/")) if slash.start()]


def _table_format(filesystem: fs.FileSystem, entries: list[fs.FileInfo]) -> str | None:
    folders = {entry.base_name: entry.path for entry in entries if entry.type == fs.FileType.Directory}
    if "_delta_log" in folders or ".hoodie" in folders:
        return "delta" if "_delta_log" in folders else "hudi"
    logs = filesystem.get_file_info(fs.FileSelector(folders["metadata"])) if "metadata" in folders else ()
    return "iceberg" if any(".metadata.json" in entry.base_name for entry in logs) else None


def _refuse_part_of_table(filesystem: fs.FileSystem, path: str, files: list[str], location: str) -> None:
    """Any folder within a table, or one file, holds deleted rows just as the whole table does."""
    if filesystem.type_name == "local":
        path = os.path.realpath(path).replace(os.sep, "/")
    for root in ancestors(path) if any(file.endswith(TABLE_ENDINGS) for file in files) else ():
        logs = ["_delta_log", ".hoodie", *["metadata"] * lies_within(path, f"{root}/data")]
        # Permission to read a folder need not extend to its parents.
        with suppress(OSError):
            if table_format := _table_format(filesystem, filesystem.get_file_info([f"{root}/{log}" for log in logs])):
                raise part_of_table(location, root, table_format)


def part_of_table(location: str, root: str, table_format: str) -> InputError:
    return InputError(
        f"{location} has files of the {table_format.title()} table {root}, which may hold deleted rows. "
        "Give the table's own folder, or export it."
    )


def partition_of(relative_path: str) -> tuple[tuple[str, str | None], ...]:
    pairs = (re.fullmatch("([^=]+)=(.*)", folder) for folder in relative_path.split("/")[:-1])
    return tuple((unquote(pair[1]), None if pair[2] == _HIVE_NULL else unquote(pair[2])) for pair in pairs if pair)


def warn_of_empty_files(empty: int, total: int) -> None:
    if empty:
        _log.warning("Left out %d of the %d files, which are empty.", empty, total)
