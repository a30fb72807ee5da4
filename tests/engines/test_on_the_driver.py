"""Rows that would not merge are read by the driver where it has room, with the result that tasks give."""

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import glmspark
from tests.support import assert_same_fit, portfolio

ROWS = portfolio(40_000)
FEW_CELLS, MANY_CELLS = "claims ~ area + fuel", "claims ~ area + fuel + w"
POISSON = dict(family="poisson", exposure="years")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("halves")
    for part in range(2):
        pq.write_table(pa.table(ROWS[part::2]), path / f"{part}.parquet")
    return path


@pytest.fixture
def rule(spark, monkeypatch):
    from glmspark.engines.spark import on_the_driver

    monkeypatch.setattr(on_the_driver, "_FEWEST_ROWS", 30_000)
    return on_the_driver


def route_of(formula, data, **options):
    model = glmspark.glm(formula, data, engine="spark", **POISSON, **options)
    assert_same_fit(model, glmspark.glm(formula, ROWS, **POISSON))
    return model.to_dict()["route"]["rows"]


def test_a_path_and_a_dataframe(spark, rule, folder):
    assert route_of(MANY_CELLS, folder) == "files on the driver"
    assert route_of(MANY_CELLS, spark.read.parquet(str(folder)).where("age > 0")) == "files on the driver"


def test_tasks_take_few_cells_few_rows_and_what_passes_the_budget(rule, folder, monkeypatch):
    assert route_of(FEW_CELLS, folder) == "files in Spark tasks"
    assert route_of(MANY_CELLS, folder, memory_gb=0.0008) == "files in Spark tasks"
    monkeypatch.setattr(rule, "_FEWEST_ROWS", 50_000)
    assert route_of(MANY_CELLS, folder) == "files in Spark tasks"


def test_a_large_cluster_takes_many_rows(rule, folder, monkeypatch):
    from glmspark.engines.spark import by_tasks

    monkeypatch.setattr(rule, "_ROWS_TO_A_THREAD", 1000)
    assert route_of(MANY_CELLS, folder) == "files on the driver"
    monkeypatch.setattr(by_tasks, "parallelism", lambda _: 100)
    assert route_of(MANY_CELLS, folder) == "files in Spark tasks"
