import pytest
from pytest import approx

from tests.support import jars
from tests.support.lab import DAY, MII, Lab, one
from tests.support.needs import ROOT
from tests.support.processes import environment, install, new_environment, run

pytestmark = pytest.mark.slow

IMPORTABLE = """
from importlib.util import find_spec
print(*filter(find_spec, "plugins schemas jobs tests benchmarks torch graphframes netab_plugins netab_schemas".split()))
"""
ON_OLD_SPARK = [
    "io/test_reading.py",
    "io/test_dates.py",
    "aggregate/test_passes.py",
    "plugins/test_estimators.py::test_spark_agrees_with_a_plain_implementation_on_messy_graphs[1]",
    "outcomes/test_metrics.py::test_each_kind_of_metric",
    "outcomes/test_metrics.py::test_covariates_and_segments_read_cells_as_metrics_do",
    "outcomes/test_prefix_sums.py::test_days_with_no_rows_pass_the_audit_where_spark_drops_empty_tasks",
    "test_api.py::test_frames_of_pandas_and_arrow_stand_in_for_tables",
    "test_api.py::test_dataframes_in_and_out_leave_the_callers_session_as_it_was",
    "test_api.py::test_a_worker_thread_changes_nothing_of_its_hosts",
    "clustering/test_assign.py::test_assign_is_a_salted_hash_of_the_cluster_id",
    "io/test_catalog.py::test_catalog_tables_in_and_out[hive]",
    "clustering/test_clustering.py::test_communities_are_found_and_summarized",
    "scorecard/test_segments.py::test_the_triggered_segment_equals_a_plain_calculation",
    "randomization/test_from_tables.py::test_a_logs_blocks_are_their_first_rows_and_thin_ones_are_pooled",
    "io/lakehouse/test_distrust.py::test_rows_that_a_deletion_vector_removes_leave_the_stored_totals",
    "io/lakehouse/test_reading.py::test_delta_is_pinned_by_version_or_time",
    "io/lakehouse/test_sessions.py::test_a_missing_file_is_an_error_whatever_the_session_says[Delta]",
]


def test_scoring_works_when_installed_with_no_extras_from_a_wheel_or_from_git(wheel, checkout, tmp_path):
    python, lab = new_environment(tmp_path / "env", wheel), Lab(tmp_path / "lab")

    def netab(command, zone):
        options = {"cwd": lab.folder, "env": environment(python, TZ=zone)}
        assert run(python, "-c", IMPORTABLE, **options).out.split() == ["netab_plugins", "netab_schemas"]
        return run(python.with_name("netab"), command, lab.path, "--date", DAY, "--format", "json", **options)

    assert one(netab("scorecard", "Asia/Tokyo").rows, estimator="mii")["effect"] == approx(MII)
    install(python, "--no-deps", "--reinstall", f"git+{checkout.as_uri()}")
    assert one(netab("scorecard", "America/Lima").rows, estimator="mii")["effect"] == approx(MII)
    lab.config["tables"]["predictions"] = "predictions"
    assert "needs the `gnn` extra" in netab("train", "UTC").refusal
    lab.table("outcomes", [("a1", DAY, 1, 5)])
    assert "does not have the header's" in netab("check", "America/Lima").refusal


def test_the_core_tests_pass_on_the_oldest_spark_and_delta(wheel, tmp_path):
    old = "pyspark==3.5.0", f"graphframes-py=={jars.OLD_RELEASE}"
    python = new_environment(tmp_path / "env", wheel, *old, "pytest", "networkx", "psutil")
    assert run(python, "-c", "import pyspark; print(pyspark.__version__)", cwd=tmp_path).out.startswith("3.5.0")
    tests = [f"tests/{name}" for name in ON_OLD_SPARK]
    result = run(
        python,
        "-m",
        "pytest",
        "-q",
        "--tb=line",
        "-p",
        "no:cacheprovider",
        "-m",
        "",
        *tests,
        cwd=ROOT,
        env=environment(python),
    )
    assert result.status == 0, result.out[-4000:]
