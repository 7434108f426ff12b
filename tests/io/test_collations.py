"""Ids are compared byte by byte, whatever a column's collation."""

from pyspark.sql import functions as F

from netab_spark import unit_profile
from netab_spark.io.sources.base import _content


def collated(spark, rows, columns):
    frame = spark.createDataFrame(rows, columns)
    return frame.select(*(F.collate(name, "UTF8_LCASE").alias(name) for name in columns))


def test_ids_that_differ_only_in_case_stay_apart(spark):
    clusters = collated(spark, [("a", "k"), ("A", "K"), ("b", "k")], ["unit_id", "cluster_id"])
    profile = unit_profile(collated(spark, [("a", "A"), ("a", "b")], ["src", "dst"]), clusters)
    found = {row.unit_id: (row.cluster_id, row.degree, row.c) for row in profile.collect()}
    assert found == {"a": ("k", 2, 2), "A": ("K", 1, 2), "b": ("k", 1, 1)}


def test_a_change_of_case_changes_the_fingerprint(spark):
    lower, upper = (collated(spark, [(unit, "k")], ["unit_id", "cluster_id"]) for unit in "aA")
    assert _content(lower) != _content(upper)
