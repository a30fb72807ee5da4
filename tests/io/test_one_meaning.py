"""One table, in every format and type that we read, gives one fit and one set of scores on both engines."""

from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import glmspark
from tests.io.formats import KEEP_NO_ZONE, WRITERS

ZONES = ["Europe/Brussels", "America/New_York", "Asia/Kolkata", "UTC"]
INTEGERS = [pa.int8(), pa.uint8(), pa.int16(), pa.int32(), pa.uint32(), pa.int64(), pa.uint64()]
FRACTIONS = [pa.float32(), pa.float64(), pa.decimal128(9, 2), pa.decimal128(38, 10)]
TEXTS = [pa.string(), pa.large_string(), pa.string_view(), pa.dictionary(pa.int8(), pa.string())]
TIMES = [pa.date32(), pa.string(), *(pa.timestamp(unit, zone) for unit in ("ms", "ns") for zone in (None, *ZONES))]
TYPES = {
    "area": TEXTS,
    "code": TEXTS,
    "band": [*INTEGERS, *FRACTIONS, pa.string()],
    "fleet": [pa.bool_(), pa.string()],
    "month": TIMES,
    "bonus": FRACTIONS,
    "age": INTEGERS + FRACTIONS,
    "years": FRACTIONS,
    "claims": INTEGERS + FRACTIONS,
}
FORMULA = "claims ~ area + C(code) + C(band) + C(fleet) + month + bin(bonus, 0.7, 0.9) + age"


def policies(seed, rows=200):
    choice = np.random.default_rng(seed).choice
    values = {
        "area": ["Liège", "NA", 'a "b", c'],
        "code": ["01234", "20000"],
        "band": [1, 2, 10],
        "fleet": [True, False],
        "month": ["2024-01-01", "2024-07-01", "2100-07-01"],
        "bonus": [0.6, 0.7, 0.8, 0.9],
        "age": range(18, 80),
        "years": [0.25, 0.5, 1],
        "claims": range(4),
    }
    return pd.DataFrame({"id": range(rows)} | {name: choice(of_column, rows) for name, of_column in values.items()})


def typed(frame, types):
    def column(name, kind):
        if pa.types.is_timestamp(kind):
            return pa.array(pd.to_datetime(frame[name]).dt.tz_localize(kind.tz and ZoneInfo(kind.tz))).cast(kind)
        text = pa.array(frame[name]).cast(pa.string())
        return text.dictionary_encode().cast(kind) if pa.types.is_dictionary(kind) else text.cast(kind)

    return pa.table({"id": frame.id} | {name: column(name, kind) for name, kind in types.items()})


def assert_has_one_meaning(data, frame, engine, levels_too=True, **options):
    """statsmodels on the plain values is the judge. A model of those must also find its levels in the data."""
    theirs = "claims ~ area + code + C(band) + fleet + month + I(bonus >= 0.7) + I(bonus >= 0.9) + age"
    expected = smf.glm(theirs, frame, family=sm.families.Poisson(), exposure=frame.years).fit(tol=1e-12)
    model = {"family": "poisson", "exposure": "years"}
    plain, fitted = (
        glmspark.glm(FORMULA, frame, **model),
        glmspark.glm(FORMULA, data, engine=engine, **model, **options),
    )
    assert fitted.statistics.deviance == pytest.approx(expected.deviance, rel=1e-8)
    (age,) = (row for row in fitted.coefficients if row["term"] == "age")
    assert (age["estimate"], age["std_error"]) == pytest.approx((expected.params.age, expected.bse.age), rel=1e-5)
    if levels_too:
        assert fitted.levels()["level"].to_pylist() == plain.levels()["level"].to_pylist()
    for scorer in (plain, fitted) if engine == "local" else (plain,):
        scored = scorer.predict(data, engine=engine, **options)
        rows = scored.select("id", "prediction").collect() if engine == "spark" else None
        pairs = rows or zip(np.asarray(scored["id"]), np.asarray(scored["prediction"]), strict=True)
        scores = [score for _, score in sorted((int(float(number)), score) for number, score in pairs)]
        np.testing.assert_allclose(scores, expected.fittedvalues, rtol=1e-6)


def check_file(name, seed, types, engine, folder):
    frame = policies(seed)
    WRITERS[name](typed(frame, types), folder / "policies")
    zone = getattr(types["month"], "tz", None) if name in KEEP_NO_ZONE else None
    # SAS has no truth values, so its levels are 0 and 1.
    assert_has_one_meaning(folder / "policies", frame, engine, name != "sas", time_zone=zone)


any_types = st.fixed_dictionaries({name: st.sampled_from(kinds) for name, kinds in TYPES.items()})


@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=3, phases=[Phase.generate])
@given(st.integers(0, 1000), any_types)
def test_any_format_in_process(name, tmp_path_factory, seed, types):
    check_file(name, seed, types, "local", tmp_path_factory.mktemp("format"))


@pytest.mark.parametrize("name", WRITERS)
def test_any_format_on_spark(name, spark, tmp_path):
    check_file(name, 1, types_at(list(WRITERS).index(name) * 5 + 3), "spark", tmp_path)


CONTAINERS = [lambda table: table, pl.from_arrow, pa.Table.to_pandas]


def types_at(turn):
    return {name: kinds[turn % len(kinds)] for name, kinds in TYPES.items()}


def check_container(turn, engine):
    frame, convert = policies(turn), CONTAINERS[turn % len(CONTAINERS)]
    assert_has_one_meaning(convert(typed(frame, types_at(turn))), frame, engine)


@pytest.mark.parametrize("turn", range(max(map(len, TYPES.values()))))
def test_every_type_in_turn(turn, tmp_path):
    check_file("parquet", turn, types_at(turn), "local", tmp_path)
    check_container(turn, "local")


@pytest.mark.parametrize("turn", [3, 7, 11])
def test_a_table_in_memory_on_spark(turn, spark):
    check_container(turn, "spark")
