"""Several factors' text as one string, since Spark pays for every column that it sends to Python.

A hash would be a little quicker, but could neither give the levels back nor rule out a collision.
"""

import sys
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from glmspark import loops
from glmspark.errors import InputError
from glmspark.io import Batch, Wanted
from glmspark.io.typed_file import rebatched
from glmspark.spec import MISSING_LEVEL

SEPARATOR = "\x1f"


class SeparatorInLevelError(InputError):
    """The packed text is ambiguous, and the pass must be made again with a column for each factor."""


def unpacked(packed: pa.Array, count: int) -> list[pa.Array]:
    """Each factor, coded. The missing level gives nulls."""
    split = _split_by_loop if has_a_loop() and len(packed) else _split_by_arrow
    if (factors := split(packed, count)) is None:
        raise SeparatorInLevelError(f"A level holds the character {SEPARATOR!r}.")
    return list(map(_with_nulls, factors))


def has_a_loop() -> bool:
    return loops.compiled is not None and sys.byteorder == "little"


def _split_by_arrow(packed: pa.Array, count: int) -> list[pa.Array] | None:
    """Only the distinct strings are split."""
    coded = packed.dictionary_encode()
    parts = pc.split_pattern(coded.dictionary, SEPARATOR).flatten()
    # No string has fewer parts than factors, so the total shows if one has more.
    if len(parts) != count * len(coded.dictionary):
        return None
    factors = (parts.take(np.arange(position, len(parts), count)).dictionary_encode() for position in range(count))
    return [factor.take(coded.indices) for factor in factors]


def _split_by_loop(packed: pa.Array, count: int, room: int = 1024) -> list[pa.Array] | None:
    """`room` is for the levels of all the factors, and grows until it is enough."""
    _, offsets, text = packed.buffers()
    starts = np.frombuffer(offsets, np.int64 if pa.types.is_large_string(packed.type) else np.int32)[packed.offset :]
    codes, levels = np.empty((count, len(packed)), np.int32), np.empty((room, 3), np.int64)
    try:
        given = starts[: len(packed) + 1], np.frombuffer(text, np.uint8), ord(SEPARATOR)
        found = loops.compiled.split_levels(codes.ravel(), levels.ravel(), *given)
    except IndexError:
        return None
    if found > room:
        return _split_by_loop(packed, count, 8 * room)
    # Levels are found in the order of the text, so their bounds are those of every second string.
    bounded = pa.LargeStringArray.from_buffers(2 * found - 1, pa.py_buffer(levels[:found, 1:].ravel()), text)
    labels = (bounded.take(2 * np.flatnonzero(levels[:found, 0] == position)) for position in range(count))
    pairs = zip(codes, labels, strict=True)
    return [pa.DictionaryArray.from_arrays(own, names.cast(packed.type), safe=False) for own, names in pairs]


def _with_nulls(factor: pa.Array) -> pa.Array:
    is_present = pc.not_equal(factor.dictionary, MISSING_LEVEL)
    if pc.all(is_present, min_count=0).as_py():
        return factor
    return pc.if_else(is_present, factor.dictionary, None).dictionary_encode().take(factor.indices)


def scanned_batches(
    wanted: Wanted, bundles: Sequence[Sequence[str]], sent: Iterable[pa.RecordBatch]
) -> Iterator[Batch]:
    """Rows that Spark has scanned, with a column for each bundle of names. A bundle of several is packed."""
    for rows in rebatched(sent):
        columns: dict[str, pa.Array] = {}
        for names, column in zip(bundles, rows.columns, strict=True):
            columns |= dict(zip(names, unpacked(column, len(names)) if len(names) > 1 else [column], strict=True))
        yield Batch.of(pa.record_batch(list(columns.values()), names=list(columns)), wanted)
