"""Each way of fitting one model, from its input to its coefficients. All are warmed up on the first file."""

import os
import shutil
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

from benchmarks.harness import spark_session, timed
from benchmarks.targets import Family

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

TWEEDIE_POWER = 1.5
Result = dict[str, Any]
"""`effects` has the coefficients by term and level, where there are any."""


@dataclass(frozen=True)
class Task:
    files: list[str]
    factors: list[str]
    family: Family
    slopes: tuple[str, ...] = ()

    @property
    def response(self) -> str:
        return "claims" if self.family == "poisson" else "amount"

    @property
    def exposure(self) -> str:
        return "claims" if self.family == "gamma" else "exposure"

    @property
    def numbers(self) -> list[str]:
        return [*self.slopes, self.response, self.exposure]


def _glmspark(
    task: Task, data: Any, engine: Literal["local", "spark"], terms: list[str] | None = None, **options: Any
) -> Result:
    import glmspark

    model = glmspark.glm(
        f"{task.response} ~ {' + '.join(terms or [*task.factors, *task.slopes])}",
        data,
        family=task.family,
        power=TWEEDIE_POWER if task.family == "tweedie" else None,
        exposure=task.exposure,
        base="first",
        engine=engine,
        **options,
    )
    rows = model.coefficients
    assert model.converged and all(row["std_error"] > 0 for row in rows if row["estimate"] is not None)
    effects = {(row["term"], row["level"] or ""): row["estimate"] for row in rows if row["estimate"] is not None}
    route = model.to_dict()["route"]
    return {
        "effects": effects,
        "route": f"{route['rows']}, {route['cells']}{', NumPy' * (not route['compiled_loops'])}",
    }


def _measured(fit: Callable[[Any], Result], warm_up_input: Any, full_input: Any) -> Result:
    fit(warm_up_input)
    seconds, result = timed(lambda: fit(full_input))
    return {"seconds": seconds, **result}


def in_process(task: Task) -> Result:
    return _measured(lambda files: _glmspark(task, files, "local"), task.files[:1], task.files)


def without_compiled_loops(task: Task) -> Result:
    os.environ["GLMSPARK_COMPILED"] = "0"
    return in_process(task)


def with_filter(task: Task) -> Result:
    return _measured(lambda files: _glmspark(task, files, "local", where="exposure > 0.01"), task.files[:1], task.files)


def delta_table(task: Task) -> Result:
    """In process, from copies of the files that have been made a Delta table."""
    from deltalake import convert_to_deltalake

    with tempfile.TemporaryDirectory() as folder:
        for number, file in enumerate(task.files):
            shutil.copy(file, os.path.join(folder, f"{number}.parquet"))
        convert_to_deltalake(folder)
        return _measured(lambda path: _glmspark(task, path, "local"), folder, folder)


def with_splines(task: Task) -> Result:
    """Another model, so its coefficients are not compared."""
    terms = [*task.factors, *(f"ns({slope}, df = 5)" for slope in task.slopes)]
    return _measured(lambda files: _glmspark(task, files, "local", terms) | {"effects": {}}, task.files[:1], task.files)


def credibility(task: Task) -> Result:
    """The last factor as a credibility factor."""
    terms = [*task.factors[:-1], f"(1 | {task.factors[-1]})"]
    return _measured(lambda files: _glmspark(task, files, "local", terms) and {}, task.files[:1], task.files)


def spark_path(task: Task) -> Result:
    spark_session()
    return _measured(lambda files: _glmspark(task, files, "spark"), task.files[:2], task.files)


def on_the_executors(task: Task) -> Result:
    """The route of data that is too large for the driver."""
    spark_session()
    return _measured(lambda files: _glmspark(task, files, "spark", memory_gb=0.05), task.files[:2], task.files)


def spark_scan(task: Task) -> Result:
    """The route of a DataFrame whose files cannot be read, such as a managed table's."""
    return spark_frame(task, "group_by" if len(task.factors) <= 6 else "arrow", is_joined=True)


def spark_frame(task: Task, route: str = "auto", is_joined: bool = False) -> Result:
    frames = (_frame(task, files, is_joined) for files in (task.files[:2], task.files))
    return _measured(lambda frame: _glmspark(task, frame, "spark", frame_route=route), *frames)


def _frame(task: Task, files: list[str], is_joined: bool) -> "DataFrame":
    """Neither the filter nor the join loses a row, so the peers' fits of all the rows stand beside these."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    session, factor = spark_session(), task.factors[0]
    rows = session.read.parquet(*files).where("exposure > 0.01")
    if not is_joined:
        return rows
    # The model takes this factor from the small table, so the join cannot be optimised away.
    levels = pq.read_table(files, columns=[factor])[factor].unique()
    small = session.createDataFrame(pa.table({"code": levels, factor: levels}))
    return rows.withColumnRenamed(factor, "code").join(small.hint("broadcast"), "code")


def bare_scan(task: Task) -> Result:
    """No fit: Spark's scan of the joined DataFrame, touching each value once."""

    def scan(frame: "DataFrame") -> Result:
        frame.selectExpr(f"max(xxhash64({', '.join([*task.factors, *task.numbers])}))").collect()
        return {}

    return _measured(scan, _frame(task, task.files[:2], True), _frame(task, task.files, True))


def decoding(task: Task) -> Result:
    """No fit: the model's columns decoded on every core, with text left as dictionary codes."""
    import pyarrow.parquet as pq

    def decode(file: str) -> int:
        reader = pq.ParquetFile(file, read_dictionary=task.factors)
        return sum(map(len, reader.iter_batches(1 << 19, columns=[*task.factors, *task.numbers], use_threads=False)))

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return _measured(lambda files: {"rows": sum(pool.map(decode, files))}, task.files[:1], task.files)


def mllib(task: Task) -> Result:
    """Indexing, encoding and caching are not timed."""
    from pyspark.ml import Pipeline
    from pyspark.ml.feature import OneHotEncoder, StringIndexer, VectorAssembler
    from pyspark.ml.regression import GeneralizedLinearRegression
    from pyspark.sql import functions as sql

    rows = spark_session().read.parquet(*task.files).where(sql.col(task.exposure) > 0)
    indices, vectors = ([f"{name}_{stage}" for name in task.factors] for stage in ("index", "vector"))
    # In descending order the level that the encoder drops is the first.
    indexer = StringIndexer(inputCols=task.factors, outputCols=indices, stringOrderType="alphabetDesc").fit(rows)
    stages: list[Any] = [
        OneHotEncoder(inputCols=indices, outputCols=vectors),
        VectorAssembler(inputCols=[*vectors, *task.slopes], outputCol="features"),
    ]
    indexed = indexer.transform(rows)
    # MLlib starts a zero at 0.1, and its Tweedie fit diverges from there unless the mean is near that size too.
    unit = 1000 if task.family == "tweedie" else 1
    label = (sql.col(task.response) / sql.col(task.exposure) / unit).alias("label")
    encoded = Pipeline(stages=stages).fit(indexed).transform(indexed).select("features", label, task.exposure)
    names = [(f, level) for f, levels in zip(task.factors, indexer.labelsArray, strict=True) for level in levels[:-1]]
    names += [(slope, "") for slope in task.slopes]
    estimator = GeneralizedLinearRegression(family=task.family, weightCol=task.exposure)
    if task.family == "tweedie":
        estimator.setVariancePower(TWEEDIE_POWER).setLinkPower(0)
    else:
        estimator.setLink("log")

    def fit(frame: "DataFrame") -> Result:
        model = estimator.fit(frame)
        assert len(model.summary.coefficientStandardErrors) == len(names) + 1
        return {"effects": dict(zip(names, model.coefficients.toArray().tolist(), strict=True))}

    if len(names) < 4096:
        encoded.cache().count()
    return _measured(fit, encoded.sample(fraction=0.05, seed=1), encoded)


def glum(task: Task) -> Result:
    """Read and fit. It is spared the standard errors."""
    import pyarrow.parquet as pq
    from glum import GeneralizedLinearRegressor, TweedieDistribution

    def fit(files: list[str]) -> Result:
        columns = [*task.factors, *task.numbers]
        rows = pq.read_table(files, columns=columns, read_dictionary=task.factors).to_pandas()
        rows = rows[rows[task.exposure] > 0] if task.family == "gamma" else rows
        design = rows[task.factors].apply(lambda column: column.cat.reorder_categories(sorted(column.cat.categories)))
        design = design.assign(**{slope: rows[slope] for slope in task.slopes})
        family = TweedieDistribution(TWEEDIE_POWER) if task.family == "tweedie" else task.family
        model = GeneralizedLinearRegressor(family=family, link="log", alpha=0, drop_first=True)
        model.fit(design, rows[task.response] / rows[task.exposure], sample_weight=rows[task.exposure])
        names = [(factor, level) for factor in task.factors for level in design[factor].cat.categories[1:]]
        names += [(slope, "") for slope in task.slopes]
        return {"effects": dict(zip(names, model.coef_.tolist(), strict=True))}

    # A large factor has levels without claims in one file, so the warm-up leaves it out.
    if "postcode" in task.factors:
        glum(Task(task.files[:1], task.factors[:1], task.family))
        seconds, result = timed(lambda: fit(task.files))
        return {"seconds": seconds, **result}
    return _measured(fit, task.files[:1], task.files)
