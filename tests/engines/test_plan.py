"""Past the budget the cells stay where the rows are, and every pass finds the cells that `aggregate` does."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import glmspark
from glmspark import progress
from glmspark.cells.periods import period_labels
from glmspark.cells.table import merge_tables
from glmspark.engines import keeping
from glmspark.engines.plan import InputPlan
from glmspark.spec.building import make_spec
from glmspark.spec.options import Options
from glmspark.spec.parser import parse_formula
from tests.support import assert_same_cells, assert_same_fit, portfolio

DATA = portfolio(12_000).sort_values("age", ignore_index=True).assign(post=np.arange(12_000) * 7 % 3000)
MANY, FEW = "claims ~ area:fuel + C(post) + w", "claims ~ area"
TINY = 1e-5


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("plan")
    for part in range(4):
        pq.write_table(pa.table(DATA[3000 * part : 3000 * (part + 1)]), path / f"{part}.parquet")
    return path


def sources(data, *formulas, **keywords):
    options = Options.from_mapping({"family": "poisson", "memory_gb": TINY, **keywords})
    return InputPlan(data, options).cell_sources([make_spec(parse_formula(text), options) for text in formulas])


def assert_holds(source, route, formula, rows=DATA, **options):
    assert source.route == route
    cells = replace(source.outline, table=merge_tables(source.tables.total(lambda table: [table.grouped()])))
    assert_same_cells(cells, glmspark.aggregate(formula, rows, family="poisson", **options))


def test_only_the_cells_that_pass_the_budget_are_read_again(folder, engine):
    few, many = sources(folder, FEW, MANY, engine=engine)
    assert_holds(few, "merged", FEW)
    assert_holds(many, "reread", MANY)
    assert many.outline.n_cells < len(DATA) / 2
    levels = {axis.key.column: len(axis) for axis in many.outline.table.keys.axes if axis.key.kind == "factor"}
    assert levels == DATA[["area", "fuel", "post"]].nunique().to_dict()


def test_the_first_pass_is_not_thrown_away(folder):
    stages = []
    with progress.listening(lambda *stage: stages.append(stage)):
        (source,) = sources(folder, MANY, engine="local")
    assert source.route == "reread" and source.outline.n_rows == len(DATA)
    assert stages.count(("Reading rows", 0)) == 1


def test_a_stream_of_batches_outlasts_its_first_pass():
    (source,) = sources(pa.table(DATA).to_reader(500), MANY)
    assert_holds(source, "reread", MANY)


def test_tasks_that_hold_the_same_cells_are_not_held_to_a_share_of_the_budget(spark, folder):
    # Each of the two tasks finds all 3,000 cells, and the budget is 3,500.
    (source,) = sources(folder, "claims ~ C(post)", memory_gb=3500 * 168e-9)
    assert_holds(source, "merged", "claims ~ C(post)")


@pytest.mark.parametrize("way", ["group_by", "arrow"])
def test_a_dataframe_hears_of_the_budget(spark, folder, way):
    few, many = sources(spark.read.parquet(str(folder)), FEW, MANY, frame_route=way)
    assert_holds(few, "merged", FEW)
    assert_holds(many, "reread", MANY)


@pytest.mark.parametrize("in_memory", [10, 10_000])
def test_a_task_sends_nothing_until_it_has_all_its_rows(monkeypatch, tmp_path, in_memory):
    monkeypatch.setattr(keeping, "_MOST_BYTES_HELD_BACK", in_memory)
    monkeypatch.setenv("SPARK_LOCAL_DIRS", f"{tmp_path},elsewhere")
    records = [(f"kind {number}", bytes([number]) * number) for number in range(20)]
    given = iter(records)
    sent = keeping.after_the_input(lambda rows: ((kind, pa.py_buffer(content)) for kind, content in rows), given)
    first = next(sent)
    assert list(given) == [] and [first, *sent] == records and not list(tmp_path.iterdir())


def counted(spark, frame):
    """The DataFrame, and how many rows Spark has computed of it."""
    rows = spark.sparkContext.accumulator(0)

    def count(batches):
        for batch in batches:
            rows.add(len(batch))
            yield batch

    return frame.mapInArrow(count, frame.schema), rows


@pytest.mark.parametrize("way", ["group_by", "arrow"])
@pytest.mark.parametrize("limit", ["budget", "result"])
def test_spark_computes_a_dataframe_once_however_many_its_cells(spark, tmp_path, way, limit):
    rows = portfolio(30_000)
    rows.loc[::50, "years"] = 0
    rows.to_parquet(tmp_path / "rows.parquet")
    frame, computed = counted(spark, spark.read.parquet(str(tmp_path)))
    # A severity's totals are a grouping of their own.
    model = dict(formula="amount ~ area + fuel + w", family="gamma", exposure="claims")
    if limit == "result":
        model = dict(formula="claims ~ area + fuel + w", family="poisson", exposure="years", invalid="drop")
    settings = spark.sparkContext._jsc.sc().conf()
    settings.set("spark.driver.maxResultSize", "200k" if limit == "result" else "1g")
    try:
        fit = glmspark.glm(data=frame, **model, frame_route=way, memory_gb=4 if limit == "result" else TINY)
    finally:
        settings.remove("spark.driver.maxResultSize")
    assert fit.to_dict()["route"]["cells"] == "on the executors" and computed.value == len(rows)
    assert_same_fit(fit, glmspark.glm(data=rows, **model))


@pytest.mark.parametrize("way", ["group_by", "arrow"])
@pytest.mark.parametrize("is_shuffled", [False, True])
def test_tasks_read_a_dataframe_under_the_sessions_settings(spark, tmp_path, way, is_shuffled):
    # Only the legacy parser reads these dates. By the default rules they are nulls, or an error.
    rows = pd.DataFrame(
        {"claims": np.arange(3000) % 3, "day": np.tile(["2020-01-01", "2020-01-02"], 1500), "w": DATA.w[:3000]}
    )
    rows.assign(day=rows.day.str.replace("-0", "-") + " x").to_csv(tmp_path / "rows.csv", header=False, index=False)
    session = spark.newSession()
    session.conf.set("spark.sql.legacy.timeParserPolicy", "LEGACY")
    frame = session.read.csv(str(tmp_path), "claims long, day date, w double", dateFormat="yyyy-MM-dd")
    before, formula = set(spark.sparkContext._jsc.getPersistentRDDs()), "claims ~ day + w"
    (source,) = sources(frame.repartition(3) if is_shuffled else frame, formula, frame_route=way)
    assert_holds(source, "reread", formula, rows)
    (kept,) = set(spark.sparkContext._jsc.getPersistentRDDs()) - before
    spark.sparkContext._jsc.sc().unpersistRDD(kept, True)
    assert_holds(source, "reread", formula, rows)
    assert spark.sparkContext.getLocalProperty("spark.sql.legacy.timeParserPolicy") is None


@pytest.mark.parametrize("own", [None, "1000000"])
def test_the_limit_on_a_batchs_bytes_is_left_as_it_was(spark, folder, own):
    session, name = spark.newSession(), "spark.sql.execution.arrow.maxBytesPerBatch"
    if own:
        session.conf.set(name, own)
    sources(session.read.parquet(str(folder)), FEW, frame_route="arrow")
    assert session.conf.get(name, None) == own and spark.sparkContext.getLocalProperty(name) is None


@pytest.mark.parametrize("way", ["path", "group_by", "arrow"])
def test_passing_sparks_limit_on_a_result_changes_the_route(spark, tmp_path, way):
    rows = pd.DataFrame({"claims": np.arange(150_000) % 3, "w": np.random.default_rng(0).random(150_000)})
    rows.to_parquet(tmp_path / "rows.parquet")
    data, options = (tmp_path, {}) if way == "path" else (spark.read.parquet(str(tmp_path)), {"frame_route": way})
    settings = spark.sparkContext._jsc.sc().conf()
    settings.set("spark.driver.maxResultSize", "500k")
    try:
        (source,) = sources(data, "claims ~ w", memory_gb=4, **options)
        total = source.tables.total(lambda table: table["weight"] @ table["mean"])
        with pytest.raises(glmspark.InputError, match="maxResultSize"):
            glmspark.aggregate("claims ~ w", data, **options)
    finally:
        settings.remove("spark.driver.maxResultSize")
    assert source.route == "reread" and source.most_cells < 5000 and total == pytest.approx(rows.claims.sum())


@pytest.mark.parametrize("way", ["path", "auto", "arrow"])
def test_rows_as_they_came_reach_the_driver_or_stay_until_the_fit_ends(spark, tmp_path, way):
    rows = portfolio(40_000)
    for part in range(2):
        pq.write_table(pa.table(rows[20_000 * part : 20_000 * (part + 1)]), tmp_path / f"{part}.parquet")
    data, options = (tmp_path, {}) if way == "path" else (spark.read.parquet(str(tmp_path)), {"frame_route": way})
    model = dict(formula="claims ~ area + fuel + w", family="poisson", exposure="years")
    expected, context = glmspark.glm(data=rows, **model), spark.sparkContext._jsc
    before = context.getPersistentRDDs().size()
    (fetched,) = sources(data, model["formula"], memory_gb=1, **options)
    assert fetched.route == "blocks" and context.getPersistentRDDs().size() == before
    assert_same_fit(glmspark.glm(data=data, **model, **options), expected)
    assert_same_fit(glmspark.glm(data=data, memory_gb=TINY, **model, **options), expected)
    assert context.getPersistentRDDs().size() == before
    (kept,) = sources(data, model["formula"], **options)
    for file in tmp_path.iterdir():
        file.unlink()
    assert kept.is_kept and kept.tables.total(lambda table: table["weight"] @ table["mean"]) == rows.claims.sum()


def test_a_lost_block_is_made_again(spark, folder):
    before = set(spark.sparkContext._jsc.getPersistentRDDs())
    (source,) = sources(folder, MANY)
    (kept,) = set(spark.sparkContext._jsc.getPersistentRDDs()) - before
    spark.sparkContext._jsc.sc().unpersistRDD(kept, True)
    assert_holds(source, "reread", MANY)


def test_cells_are_kept_by_more_tasks_than_the_driver_hears(spark, folder, monkeypatch):
    from glmspark.engines.spark import tasks

    monkeypatch.setattr(tasks, "MOST_RESULTS", 1)
    few, many = sources(folder, FEW, MANY)
    assert_holds(few, "merged", FEW)
    assert_holds(many, "reread", MANY)


def test_every_pass_of_a_dataframe_spells_its_periods_alike(spark, tmp_path):
    # Only the second file shows that the day comes first.
    rows = DATA.assign(day=np.where(DATA.index < 6000, "01/02/2024", "13/02/2024"))
    for part in range(2):
        pq.write_table(pa.table(rows[6000 * part : 6000 * (part + 1)]), tmp_path / f"{part}.parquet")
    (source,) = sources(spark.read.parquet(str(tmp_path)), MANY, period="day")
    assert period_labels(source.outline) == ["2024-02-01", "2024-02-13"]
    assert_holds(source, "reread", MANY, rows, period="day")


def test_text_that_comes_late_is_a_factor_in_every_pass(tmp_path, engine):
    rows = DATA.assign(dept=np.where(DATA.index < 9000, (DATA.index % 9).astype(str), "2A"))
    rows.to_csv(tmp_path / "late.csv", index=False)
    options = dict(formula="claims ~ dept + w", family="poisson")
    (source,) = sources(tmp_path / "late.csv", options["formula"], engine=engine)
    assert_holds(source, "reread", options["formula"], pd.read_csv(tmp_path / "late.csv", dtype={"dept": str}))
    model = glmspark.glm(data=tmp_path / "late.csv", memory_gb=TINY, engine="local", **options)
    assert_same_fit(model, glmspark.glm(data=rows, **options))
