import pytest

from netab_spark.config.load import load_config
from netab_spark.spark.launch import launch_settings
from netab_spark.spark.packages import coordinates
from tests.support.lab import Lab


@pytest.fixture
def settings_for(tmp_path, monkeypatch):
    """On a machine that has fetched no jar yet."""
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("SPARK_CONF_DIR", str(tmp_path))
    monkeypatch.delenv("PYSPARK_SUBMIT_ARGS", raising=False)

    def settings(edges, own=""):
        (tmp_path / "spark-defaults.conf").write_text(own)
        lab = Lab(tmp_path)
        lab.config["tables"]["edges"] = edges
        return launch_settings([load_config(lab.path)])

    return settings


def test_coordinates_fit_the_spark_and_its_scala():
    assert coordinates("delta", "4.1.0")[0] == "io.delta:delta-spark_4.1_2.13:4.4.1"
    assert coordinates("iceberg", "3.5.0") == ["org.apache.iceberg:iceberg-spark-runtime-3.5_2.12:1.11.0"]
    assert coordinates("s3", "3.5.0")[0] == "org.apache.hadoop:hadoop-aws:3.3.4"


def test_only_the_packages_that_a_config_needs_are_fetched(settings_for, tmp_path):
    assert settings_for("edges.csv") == {}
    assert settings_for("s3a://bucket/edges.csv") == {"spark.jars.packages": ",".join(coordinates("s3"))}
    assert settings_for({"table": "a.b.c", "tag": "launch"}) == {"spark.jars.packages": coordinates("iceberg")[0]}
    (tmp_path / "graph/_delta_log").mkdir(parents=True)
    assert settings_for("graph")["spark.jars.packages"] == ",".join(coordinates("delta"))


def test_the_users_own_packages_and_extensions_stay(settings_for):
    own = "spark.jars.packages io.delta:delta-spark_2.13:9\nspark.sql.extensions my.Extension"
    settings = settings_for({"path": "edges", "format": "delta"}, own)
    assert "spark.jars.packages" not in settings
    assert settings["spark.sql.extensions"] == "my.Extension,io.delta.sql.DeltaSparkSessionExtension"


def test_a_callers_session_without_delta_gets_the_coordinates(lab):
    lab.config["tables"]["edges"] = {"path": "edges", "format": "delta"}
    assert f"--packages {','.join(coordinates('delta'))} --conf spark.sql.extensions=" in lab.score().refusal
