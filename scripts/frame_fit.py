"""frame_fit.py DATA FORMULA OUT ROUTE GB: a fit of a DataFrame that Spark scans, by that route and in that budget."""

import sys
from typing import Any

from pyspark.sql import SparkSession

import glmspark

if __name__ == "__main__":
    data, formula, out, route, budget = sys.argv[1:]
    scale: dict[str, Any] = {"frame_route": route, "memory_gb": float(budget)}
    rows = SparkSession.builder.getOrCreate().read.parquet(data)
    glmspark.glm(formula, rows, family="poisson", exposure="exposure", **scale).save(out)
