"""Text that travels as one string comes back as it was, by the compiled loop and by PyArrow."""

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from glmspark import loops
from glmspark.engines.packed_text import SEPARATOR, SeparatorInLevelError, unpacked
from glmspark.spec import MISSING_LEVEL


@pytest.fixture(scope="module", params=["numpy", "compiled"], autouse=True)
def either(request):
    if request.param == "compiled" and loops.compiled is None:
        pytest.skip("built without the compiled loops")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(loops, "compiled", loops.compiled if request.param == "compiled" else None)
        yield


def packed(rows, kind="string"):
    return pa.array([SEPARATOR.join(MISSING_LEVEL if level is None else level for level in row) for row in rows], kind)


def assert_comes_back(rows, count, kind="string"):
    # A slice, as Arrow's batches often are.
    factors = unpacked(packed([["x"] * count, *rows, ["y"] * count], kind)[1:-1], count)
    assert [list(row) for row in zip(*(factor.to_pylist() for factor in factors), strict=True)] == rows
    for factor in factors:
        factor.validate(full=True)
        assert len(factor.dictionary) == len(set(factor.to_pylist()) - {None})


# These bytes neighbour the separator, or borrow from it, in the loop's arithmetic.
LEVELS = st.none() | st.text("a\0\x1e \x9fé", max_size=3) | st.text("a\0", min_size=6, max_size=18)


@given(st.lists(st.lists(LEVELS, min_size=3, max_size=3), max_size=30), st.sampled_from(["string", "large_string"]))
def test_any_levels(rows, kind):
    assert_comes_back(rows, 3, kind)


def test_more_levels_than_there_was_room_for():
    numbers = np.random.default_rng(0).integers(0, 9000, (20_000, 2))
    assert_comes_back([[f"{a}", f"the postcode {b}", f"{b}"] for a, b in numbers], 3)


def test_long_levels_with_one_hash_stay_apart():
    def mixed(word):
        product = int.from_bytes(word, "little") * 0x9E3779B97F4A7C15 % 2**64
        return product ^ product >> 29

    # The second eight bytes undo the difference that the first eight made.
    gaps = (
        (head, (mixed(head) ^ mixed(b"aaaaaaaa")).to_bytes(8, "little")) for head in map(b"%08d".__mod__, range(9999))
    )
    head, gap = next(pair for pair in gaps if max(pair[1]) < 128 and b"\x1f" not in pair[1])
    assert_comes_back([["aaaaaaaa" + "\0" * 8, ""], [(head + gap).decode(), ""]], 2)


@pytest.mark.parametrize("row", [["a\x1f", "b"], ["a", "\x1f"], ["a", "a long level\x1fand more"]])
def test_a_level_that_holds_the_separator_is_detected(row):
    with pytest.raises(SeparatorInLevelError):
        unpacked(packed([["a", "b"], row]), 2)
