"""Great Expectations, used with no data context. Making one would replace the caller's, and start its telemetry."""

from __future__ import annotations

import gc
import threading
from collections.abc import Mapping, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_lock = threading.Lock()


@cache
def great_expectations() -> Any:
    """The module. Importing it takes seconds, so a caller may do this ahead of its use."""
    with _lock:
        collects = gc.isenabled()
        # The import makes next to no garbage, and looking for some takes a third of its time.
        gc.disable()
        try:
            import great_expectations
        finally:
            if collects:
                gc.enable()

    return great_expectations


def validate_numbers(values: Sequence[float | None], bounds: Sequence[Mapping[str, Any]]) -> list[bool]:
    """Whether each value is within its bounds, which are given as Great Expectations names them."""
    import pandas

    gx = great_expectations()
    frame = pandas.DataFrame([values], dtype=float).add_prefix("m")
    expectations = [
        gx.expectations.ExpectColumnMaxToBeBetween(column=column, **{k: v for k, v in given.items() if v is not None})
        for column, given in zip(frame.columns, bounds, strict=True)
    ]
    results = _validate(gx.execution_engine.PandasExecutionEngine(), frame, expectations)
    met = {result.expectation_config.kwargs["column"]: bool(result.success) for result in results}
    return [met[column] for column in frame.columns]


def validate_spark(frame: DataFrame, expectation: Any) -> Any:
    engines = great_expectations().execution_engine
    return _validate(engines.SparkDFExecutionEngine(spark=frame.sparkSession, persist=False), frame, [expectation])[0]


def _validate(engine: Any, data: Any, expectations: Sequence[Any]) -> list[Any]:
    from great_expectations.core.batch import Batch
    from great_expectations.validator.validator import Validator

    class Quiet(Validator):
        def _determine_progress_bars(self) -> bool:
            return False

    configurations = [expectation.configuration for expectation in expectations]
    return list(Quiet(engine, batches=[Batch(data=data)]).graph_validate(configurations, {"catch_exceptions": False}))
