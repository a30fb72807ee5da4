"""A Delta table gives the rows of its log: from its files where that is proved right, and otherwise by deltalake."""

import base64
import datetime
import json
import string
import struct
from decimal import Decimal

import deltalake
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import glmspark
from glmspark import InputError
from glmspark.io import Wanted
from glmspark.io.base import decoded
from glmspark.io.delta import DeltaSource
from glmspark.io.delta_files import DeltaFileSplit
from glmspark.spec import ReadOptions
from tests.io.samples import rows_by_level, saved
from tests.support import assert_same_fit, portfolio

ROWS = pa.table({"g": ["a", "b", "é/1"] * 2, "y": [1.0, 2, 3, 4, 5, 7]})


@pytest.fixture
def delta(tmp_path):
    """Version 0 has the rows, version 1 has them twice, and version 2 has lost `b`."""
    for _ in range(2):
        deltalake.write_deltalake(tmp_path / "t", ROWS, mode="append", partition_by=["g"])
    deltalake.DeltaTable(tmp_path / "t").delete("g = 'b'")
    return tmp_path / "t"


def test_a_delta_table_at_each_version(delta, engine):
    assert rows_by_level(delta, engine) == rows_by_level(delta, engine, as_of="2999-01-01") == {"a": 4, "é/1": 4}
    assert rows_by_level(delta, engine, as_of="0") == {"a": 2, "b": 2, "é/1": 2}
    assert rows_by_level(delta, engine, as_of=1) == {"a": 4, "b": 4, "é/1": 4}
    assert len(glmspark.glm("y ~ g", ROWS).predict(delta, engine="local", as_of="1")) == 12


@pytest.mark.parametrize(
    ("as_of", "cause"), [("9", "no version 9"), ("2001-01-01", "as old as"), ("then", "cannot be")]
)
def test_a_version_that_is_not_there(as_of, cause, delta, engine):
    with pytest.raises(InputError, match=cause):
        rows_by_level(delta, engine, as_of=as_of)


def test_only_a_delta_table_has_versions(tmp_path):
    for data in (ROWS, saved(tmp_path, "g,y\na,1\n")):
        with pytest.raises(InputError, match="version of a Delta table"):
            rows_by_level(data, "local", as_of="0")


def test_every_command_reads_a_delta_table_and_none_writes_into_it(delta, run, tmp_path):
    model, how = tmp_path / "m.json", ("--engine", "local", "--as-of", "1")
    assert run("fit", delta, "--formula", "y ~ g", "--out", model, *how)[0] == 0
    assert run("score", model, delta, "--out", tmp_path / "s.csv", *how)[0] == 0
    assert len(pd.read_csv(tmp_path / "s.csv")) == 12
    assert run("score", model, delta, "--out", delta / "s.parquet", *how)[0] == 2
    assert glmspark.update("y ~ g", delta, state=tmp_path / "state", batch_id="a", engine="local").n_rows == 8
    config = {"data": str(delta), "out": str(tmp_path / "prices"), "report": False, "engine": "local"}
    config["pure_premium"] = {"formula": "y ~ g", "family": "tweedie", "power": 1.5}
    assert len(pq.read_table(glmspark.reprice(config).policies)) == 8


def rows_of(path, wanted, plainly):
    source = DeltaSource(str(path), ReadOptions())
    if not plainly:
        source._plain_parts = []
    splits = source.splits(wanted)
    assert all(isinstance(split, DeltaFileSplit) == plainly for split in splits)
    batches = [batch.rows for split in splits for batch in split.batches(wanted)]
    plain = (pa.record_batch(list(map(decoded, rows.columns)), names=rows.schema.names) for rows in batches)
    return pa.Table.from_batches(plain).sort_by("y")


def test_the_files_have_the_rows_that_deltalake_finds(tmp_path):
    path, moment = tmp_path / "a table", datetime.datetime(2024, 3, 31, 1, 30)
    parts = {
        "text": ["a b%41", "é/1=2", None, ""],
        "a.b": pa.array([1, 2, None, -3], pa.int16()),
        "day": [datetime.date(2024, 2, 29), None] * 2,
        "at": pa.array([moment] * 4, pa.timestamp("us", "UTC")),
        "new": [True, False, None, True],
    }
    others = {
        "price": [Decimal("0.07")] * 4,
        "local": [moment] * 4,
        "kind": pa.array(["x", None, "y", ""]).dictionary_encode(),
    }
    deltalake.write_deltalake(path, pa.table({"y": [1, 2, 3, 4]} | parts | others), partition_by=list(parts))
    later = pa.table({"y": [5, 6, 7, 8], "added": ["p", "q"] * 2} | parts | others)
    deltalake.write_deltalake(path, later, mode="append", schema_mode="merge")
    table = deltalake.DeltaTable(path)
    table.update(new_values={"y": 20}, predicate="y = 2")
    table.create_checkpoint()
    table.delete("y = 7")
    for wanted in (
        Wanted((), (), every_column=True),
        Wanted(("y",), (*parts, *others, "added")),
        Wanted(("y",), ("added",)),
    ):
        plainly = rows_of(path, wanted, True)
        assert plainly.equals(rows_of(path, wanted, False)) and plainly["y"].to_pylist() == [1, 3, 4, 5, 6, 8, 20]
    assert rows_by_level(path, "local", "added") == {"p": 1, "q": 2, "(missing)": 4}


def logged(path, /, stored=ROWS, features=(), writer_features=(), settings=None, marks=None, **add):
    """A table of one file, with what deltalake cannot write."""
    (path / "_delta_log").mkdir(parents=True)
    pq.write_table(stored, path / "rows.parquet")
    kinds = {"g": "string", "y": "double"}
    fields = [{"name": n, "type": k, "nullable": True, "metadata": (marks or {}).get(n, {})} for n, k in kinds.items()]
    protocol = {"minReaderVersion": 3, "minWriterVersion": 7, "readerFeatures": list(features)}
    about = {"id": "1", "format": {"provider": "parquet", "options": {}}, "partitionColumns": [], "createdTime": 1}
    about |= {"schemaString": json.dumps({"type": "struct", "fields": fields}), "configuration": settings or {}}
    file = {"path": "rows.parquet", "size": (path / "rows.parquet").stat().st_size, "partitionValues": {}}
    file |= {"modificationTime": 1, "dataChange": True, "stats": json.dumps({"numRecords": len(stored)}), **add}
    actions = (
        {"protocol": protocol | {"writerFeatures": [*features, *writer_features]}},
        {"metaData": about},
        {"add": file},
    )
    saved(path, "\n".join(map(json.dumps, actions)), f"_delta_log/{0:020}.json")
    return path


def is_plain(path):
    return DeltaSource(str(path), ReadOptions()).has_plain_files()


def deletion_vector(*rows):
    """A Roaring bitmap of one container, in Z85."""
    content = struct.pack(f"<IQIIIHHI{len(rows)}H", 1681511377, 1, 0, 12346, 1, 0, len(rows) - 1, 16, *rows)
    digits = bytes(base64.b85encode(bytes([0, 0, 0, digit]))[-1] for digit in range(85))
    z85 = (string.digits + string.ascii_letters + ".-:+=^!/*?&<>()[]{}@%$#").encode()
    text = base64.b85encode(content, pad=True).translate(bytes.maketrans(digits, z85)).decode()
    return {"storageType": "i", "pathOrInlineDv": text, "sizeInBytes": len(content), "cardinality": len(rows)}


def test_the_files_are_never_read_past_a_deletion_vector(tmp_path, engine):
    assert is_plain(logged(tmp_path / "unused", features=["deletionVectors"]))
    path = logged(tmp_path / "used", features=["deletionVectors"], deletionVector=deletion_vector(1, 4))
    assert not is_plain(path) and rows_by_level(path, engine) == {"a": 2, "é/1": 2}


def test_nor_past_mapped_columns(tmp_path):
    # A renaming has left each column stored under the other's name.
    names = {"g": "y", "y": "g"}
    marks = {n: {"delta.columnMapping.id": ord(n), "delta.columnMapping.physicalName": names[n]} for n in names}
    settings = {"delta.columnMapping.mode": "name", "delta.columnMapping.maxColumnId": "200"}
    path = logged(tmp_path, ROWS.rename_columns(["y", "g"]), ["columnMapping"], settings=settings, marks=marks)
    assert not is_plain(path) and rows_by_level(path, "local") == {"a": 2, "b": 2, "é/1": 2}


@pytest.mark.parametrize(
    "doubt",
    [{"features": ["typeWidening"]}, {"writer_features": ["collations-preview"]}, {"size": 5}, {"path": "gone"}],
)
def test_nor_in_any_other_doubt(tmp_path, doubt):
    assert is_plain(logged(tmp_path / "usual")) and not is_plain(logged(tmp_path / "t", **doubt))


def test_a_file_may_spell_and_store_a_column_otherwise(tmp_path):
    stored = pa.table({"G": ROWS["g"].cast(pa.large_string()), "y": ROWS["y"].cast(pa.float32())})
    assert rows_of(logged(tmp_path / "t", stored), Wanted(("y",), ("g",)), True).equals(ROWS.select(["y", "g"]))
    with pytest.raises(InputError, match="has 'y' as string, and its Delta table as double"):
        rows_by_level(logged(tmp_path / "bad", pa.table({"g": ["a"], "y": ["many"]})), "local")


def test_a_folder_that_deltalake_would_take_for_another(tmp_path):
    logged(tmp_path / "A")
    with pytest.raises(InputError, match="Rename the folder"):
        rows_by_level(logged(tmp_path / "%41", ROWS[:1]), "local")


def test_sparks_tasks_read_a_plain_table_without_the_connector(spark, tmp_path):
    rows, path = portfolio(3000).assign(claims_by_year=[[0, 1]] * 3000), tmp_path / "t"
    deltalake.write_deltalake(path, rows, partition_by=["area"])
    deltalake.DeltaTable(path).delete("age > 60")
    model = dict(formula="claims ~ area + fuel + w", family="poisson", exposure="years")
    expected = glmspark.glm(data=rows[rows.age <= 60], **model)
    for budget in (1, 1e-5):
        fit = glmspark.glm(data=path, engine="spark", memory_gb=budget, **model)
        assert fit.to_dict()["route"]["rows"] == "files in Spark tasks"
        assert_same_fit(fit, expected)
    # These tests have no connector, which is what the rest needs.
    deleted = logged(tmp_path / "deleted", features=["deletionVectors"], deletionVector=deletion_vector(1, 4))
    for needs_it in (
        lambda: glmspark.glm(data=path, engine="spark", frame_route="arrow", **model),
        lambda: fit.predict(path, engine="spark"),
        lambda: glmspark.glm("y ~ g", ROWS).predict(deleted, engine="spark"),
    ):
        with pytest.raises(InputError, match="Add that format's connector"):
            needs_it()


def test_repricing_a_plain_table_on_spark(spark, delta, tmp_path):
    config = {"data": str(delta), "out": str(tmp_path / "prices"), "report": False, "engine": "spark"}
    config["pure_premium"] = {"formula": "y ~ g", "family": "tweedie", "power": 1.5}
    assert sorted(pq.read_table(glmspark.reprice(config).policies)["y"].to_pylist()) == [1, 1, 3, 3, 4, 4, 7, 7]
