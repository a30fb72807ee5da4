"""The SQL settings under which Spark's tasks compute a DataFrame."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

_MOST_BYTES_IN_A_BATCH, _NO_LIMIT = "spark.sql.execution.arrow.maxBytesPerBatch", str(2**31 - 1)


class SqlSettings:
    """A classic session's, as they are now.

    Spark sends them with the tasks of a query, but not with those of an RDD that was made from one. These would read
    dates, for example, by the default rules, and so find other rows than the DataFrame has.
    """

    def __init__(self, session: SparkSession) -> None:
        context: Any = session.sparkContext
        self._context, every = context._jsc.sc(), session._jsparkSession.sessionState().conf().settings()
        # As Spark does, only those that start with its name.
        self._settings = context._jvm.java.util.TreeMap(every).subMap("spark", "sparl")

    @contextmanager
    def for_tasks(self) -> Iterator[None]:
        """Around jobs on this thread."""
        before = self._context.getLocalProperties().clone()
        self._context.getLocalProperties().putAll(self._settings)
        try:
            yield
        finally:
            self._context.setLocalProperties(before)


@contextmanager
def unmeasured_batches(session: SparkSession) -> Iterator[None]:
    """Spark 4 measures an Arrow batch after each row, for a fifth of the JVM's time, unless only its rows are limited.

    A limit that the user has set stays, and serverless Spark refuses the change.
    """
    with ExitStack() as restoring:
        with suppress(PySparkException):
            if session.conf.get(_MOST_BYTES_IN_A_BATCH, None) is None:
                session.conf.set(_MOST_BYTES_IN_A_BATCH, _NO_LIMIT)
                restoring.callback(session.conf.unset, _MOST_BYTES_IN_A_BATCH)
        yield
