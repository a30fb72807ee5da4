"""What is peculiar to SAS, zip archives, pandas' types and times."""

import datetime
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

import glmspark
from glmspark import InputError
from tests.io.formats import WRITERS
from tests.io.samples import cells_of, rows_by_level

ROWS = pa.table({"g": ["a", "b", "é/1"] * 2, "y": [1.0, 2, 3, 4, 5, 7]})


def as_pandas(scored):
    return scored.toPandas() if hasattr(scored, "toPandas") else scored.to_pandas()


@pytest.mark.parametrize(("name", "library"), [("delta", "deltalake"), ("sas", "pyreadstat")])
def test_a_missing_extra_is_named(name, library, tmp_path, monkeypatch):
    WRITERS[name](ROWS, tmp_path / "t")
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=rf"glmspark\[{name}\]"):
        rows_by_level(tmp_path / "t", "local")


def test_sas_dates_and_blanks(tmp_path):
    days = [datetime.date(1959, 12, 31), datetime.date(2024, 2, 29)]
    frame = pd.DataFrame({"g": ["a", ""], "d": days, "t": pd.to_datetime(["2024-01-02 03:04:05"] * 2), "y": [1.0, 2]})
    pyreadstat.write_xport(frame, path := tmp_path / "t.xpt")
    assert rows_by_level(path, "local") == {"a": 1, "(missing)": 1}
    assert rows_by_level(path, "local", "d") == {"1959-12-31": 1, "2024-02-29": 1}
    assert rows_by_level(path, "local", "t") == {"2024-01-02 03:04:05": 2}


@pytest.mark.parametrize("name", ["feather", "arrow stream", "orc", "sas", "zip of csv", "zip of parquet"])
def test_a_truncated_file_is_refused(name, tmp_path):
    WRITERS[name](ROWS, path := tmp_path / "t")
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(InputError, match="truncated"):
        rows_by_level(path, "local")


@pytest.mark.parametrize("name", ["feather", "arrow stream", "orc", "sas", "zip of csv"])
def test_a_tail_of_nul_bytes_is_refused(name, tmp_path):
    WRITERS[name](pa.table({"g": ["a"] * 500, "y": np.random.default_rng(0).random(500)}), path := tmp_path / "t")
    path.write_bytes(path.read_bytes()[:-1000] + bytes(1000))
    with pytest.raises(InputError, match="truncated"):
        rows_by_level(path, "local")


@pytest.mark.parametrize("name", ["feather", "orc", "sas", "zip of csv", "zip of parquet"])
def test_a_folder_of_partitions(name, tmp_path):
    for folder in ("k=01", "k=a%2F%C3%A9"):
        (tmp_path / folder).mkdir()
        WRITERS[name](ROWS, tmp_path / folder / "t.data")
    assert rows_by_level(tmp_path / "*" / "*.data", "local", "k") == {"01": 6, "a/é": 6}


def test_a_zip_of_two_tables_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", "g,y\na,1\n")
        archive.writestr("b.csv", "g,y\na,1\n")
    with pytest.raises(InputError, match=r"a\.csv.*b\.csv.*Unpack"):
        rows_by_level(tmp_path / "a.zip", "local")


def test_a_workbook_with_a_chart_sheet(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx", engine="xlsxwriter") as writer:
        chart = writer.book.add_chart({"type": "bar"})
        chart.add_series({"values": "=data!$B$2:$B$4"})
        writer.book.add_chartsheet("chart").set_chart(chart)
        ROWS.to_pandas().to_excel(writer, sheet_name="data", index=False)
    assert rows_by_level(tmp_path / "a.xlsx", "local") == {"a": 2, "b": 2, "é/1": 2}
    with pytest.raises(InputError, match="has no cells"):
        rows_by_level(tmp_path / "a.xlsx", "local", sheet="chart")


def test_pandas_own_types_and_index(engine, tmp_path):
    frame = pd.DataFrame({"y": [1.0, 2, 4, 7]}, pd.RangeIndex(1001, 1005, name="policy"))
    frame["band"] = pd.IntervalIndex.from_breaks([5, 25, 100]).repeat(2)
    frame["month"] = pd.PeriodIndex(["2024-01", "2024-02"] * 2, freq="M")
    frame.to_parquet(tmp_path / "t.parquet")
    cut = frame.assign(band=pd.cut([9, 9, 30, 30], [5, 25, 100]), month=frame.month.astype("category"))
    for data in (tmp_path / "t.parquet", cut):
        model = glmspark.glm("y ~ band + month", data, engine=engine)
        assert model.levels()["level"].to_pylist()[1:] == ["(5, 25]", "(25, 100]", "2024-01", "2024-02"]
    scored = as_pandas(model.predict(tmp_path / "t.parquet", engine=engine)).reset_index().sort_values("policy")
    assert scored.policy.tolist() == [1001, 1002, 1003, 1004]
    assert scored.prediction.tolist() == pytest.approx([0.5, 2.5, 4.5, 6.5])


def test_sparse_and_128_bit_numbers(tmp_path):
    rows = {"x": [0, 0, 1, 1], "y": [1, 3, 2, 6]}
    wide = pl.DataFrame(rows).with_columns(pl.col("x").cast(pl.Int128))
    for table in (pd.DataFrame(rows).astype({"x": pd.SparseDtype(int, 0)}), wide):
        assert glmspark.glm("y ~ x", table, family="poisson").coefficients[1]["estimate"] == pytest.approx(np.log(2))


@pytest.mark.parametrize("write", [pl.DataFrame.write_parquet, pl.DataFrame.write_ipc])
def test_128_bit_numbers_in_a_file(write, engine, tmp_path):
    rows = pl.DataFrame({"g": [-1, -1, 2**70, 2**70], "y": [1, 3, 2, 6]}, schema={"g": pl.Int128, "y": pl.Int128})
    write(rows, path := tmp_path / "t")
    model = glmspark.glm("y ~ C(g)", path, engine=engine)
    assert model.levels()["level"].to_pylist()[1:] == ["-1", str(2**70)]
    assert as_pandas(model.predict(path, engine=engine)).prediction.tolist() == pytest.approx([2, 2, 4, 4])


def test_periods_and_intervals_keep_their_meaning_where_pandas_has_not_been_imported(tmp_path):
    frame = pd.DataFrame({"g": pd.PeriodIndex(["2024-01", "2024-02"], freq="M"), "band": pd.Interval(5, 25)})
    for part in ("k=1", "k=2"):
        (tmp_path / "in" / part).mkdir(parents=True)
        frame.to_parquet(tmp_path / "in" / part / "t.parquet")
    glmspark.glm("y ~ g", {"g": ["2024-01", "2024-02"] * 2, "y": [1, 2, 3, 4]}).save(tmp_path / "m.json")
    command = [sys.executable, "-m", "glmspark", "score", tmp_path / "m.json", tmp_path / "in"]
    subprocess.run([*command, "--out", tmp_path / "s.csv"], check=True, capture_output=True)
    assert pd.read_csv(tmp_path / "s.csv").iloc[1].tolist() == ["2024-02", "(5, 25]", 1, pytest.approx(3)]


def test_bands_that_pyarrow_cannot_read_back_are_not_called_damaged(tmp_path):
    ROWS.to_pandas().assign(band=pd.cut(range(6), 2)).to_feather(tmp_path / "t")
    with pytest.raises(InputError, match="'band' is a categorical of intervals"):
        rows_by_level(tmp_path / "t", "local", "band")


def test_a_categorical_of_instants_follows_the_given_zone():
    instants = pd.Categorical(pd.to_datetime(["2024-01-01"], utc=True))
    frame = pd.DataFrame({"g": instants, "y": 1})
    assert rows_by_level(frame, "local", time_zone="+05:30") == {"2024-01-01 05:30:00": 1}


def test_truth_values_may_be_scored_as_digits_or_words(engine):
    model = glmspark.glm("y ~ g", {"g": [False, True], "y": [20, 10]}, family="poisson")
    for values in ([0, 1], [0.0, 1.0], ["False", "TRUE"]):
        assert as_pandas(model.predict({"g": values}, engine=engine)).prediction.tolist() == pytest.approx([20, 10])


def test_names_in_another_case_in_a_later_file(engine, tmp_path):
    pq.write_table(ROWS, tmp_path / "a.parquet")
    pq.write_table(ROWS.rename_columns(["G", "Y"]), tmp_path / "b.parquet")
    model = glmspark.glm("y ~ g", tmp_path, engine=engine)
    assert sorted(as_pandas(model.predict(tmp_path, engine=engine)).prediction) == pytest.approx(
        np.repeat([2.5, 3.5, 5], 4)
    )


def test_escaped_partition_values_are_scored_as_fitted(engine, tmp_path):
    pq.write_to_dataset(ROWS, tmp_path / "t", partition_cols=["g"])
    scored = as_pandas(glmspark.glm("y ~ g", ROWS).predict(tmp_path / "t", engine=engine))
    assert dict(zip(scored.g, scored.prediction, strict=True)) == pytest.approx({"a": 2.5, "b": 3.5, "é/1": 5})


def test_a_local_january_stays_in_its_window(engine, tmp_path):
    months = pd.to_datetime(["2023-12-01", "2024-01-01", "2024-01-01"]).tz_localize("Europe/Brussels")
    pd.DataFrame({"g": months, "y": [1, 2, 4]}).to_parquet(path := tmp_path / "t.parquet")
    assert glmspark.glm("y ~ 1", path, engine=engine, period="g", first_period="2024-01-01").statistics.n_rows == 2
    assert rows_by_level(path, engine, time_zone="UTC") == {"2023-11-30 23:00:00": 1, "2023-12-31 23:00:00": 2}


@pytest.fixture
def in_brussels(spark):
    spark.conf.set("spark.sql.session.timeZone", "Europe/Brussels")
    yield spark
    spark.conf.unset("spark.sql.session.timeZone")


def test_sparks_times_follow_its_session_and_keep_their_year(in_brussels, tmp_path):
    frame = in_brussels.sql("select timestamp(g) g, 1 y from values ('2024-01-01'), ('9999-12-31') t(g)")
    frame.write.parquet(str(tmp_path / "t"))
    for data, engine in ((frame, "spark"), (tmp_path / "t", "spark"), (tmp_path / "t", "local")):
        assert rows_by_level(data, engine) == {"2024-01-01": 1, "9999-12-31": 1}


def test_a_collation_merges_no_levels(spark):
    if spark.version < "4":
        pytest.skip("Collations came with Spark 4.")
    frame = spark.sql("select g collate utf8_lcase g, 1 y from values ('a'), ('A'), ('a') t(g)")
    assert rows_by_level(frame, "spark") == {"a": 2, "A": 1}


def test_what_one_engine_writes_the_other_reads(spark, run, tmp_path):
    """Among the carried columns are those that Spark's own reader refuses."""
    moments = pd.to_datetime(["2024-01-01 03:00"] * 6)
    carried = {"ns": moments, "zoned": moments.tz_localize("Asia/Tokyo"), "clock": moments.time, "big": [2**63] * 6}
    frame = ROWS.to_pandas().assign(**carried, half=np.float16(0.5), span=pd.Timedelta("1h"))
    frame["stamp"] = pd.Timestamp("2024-01-01 00:00:00.123456789")
    frame.to_parquet(tmp_path / "in.parquet")
    glmspark.glm("y ~ g", ROWS).save(model := tmp_path / "m.json")
    for engine in ("local", "spark"):
        out = tmp_path / f"{engine}.parquet"
        assert run("score", model, tmp_path / "in.parquet", "--out", out, "--engine", engine)[0] == 0
        assert len(spark.read.parquet(str(out)).collect()) == 6
        cells = cells_of("y ~ ns + zoned + C(big) + C(half)", out, "local", time_zone="Asia/Tokyo")
        assert [values[0] for values in cells.values()][:4] == [*["2024-01-01 03:00:00"] * 2, str(2**63), "0.5"]
