"""Bare Spark processes to compare with. They have netab's memory and partitions, and import none of it."""

import os
import sys

from pyspark.sql import SparkSession

if __name__ == "__main__":
    name, *arguments = sys.argv[1:]
    settings = {
        "spark.ui.enabled": "false",
        "spark.driver.memory": "3g",
        "spark.sql.shuffle.partitions": str(max(4 * (os.cpu_count() or 1), 16)),
    }
    spark = SparkSession.builder.config(map=dict(settings)).getOrCreate()
    if name == "count":
        print([spark.read.csv(path, header=True).count() for path in arguments])
        sys.exit()
    folder, last = arguments
    outcomes = spark.read.parquet(f"{folder}/outcomes").where(f"date <= DATE '{last}'")
    metrics = [column for column in outcomes.columns if column.startswith("m")]
    totals = outcomes.groupBy("unit_id").sum(*metrics).toDF("unit_id", *metrics)
    if name == "sum":
        totals.write.format("noop").mode("overwrite").save()
    else:
        import tea_tasting

        arms = spark.read.parquet(f"{folder}/clusters").join(
            spark.read.parquet(f"{folder}/assignments-2"), "cluster_id"
        )
        experiment = tea_tasting.Experiment({metric: tea_tasting.Mean(metric) for metric in metrics}, variant="arm")
        print(experiment.analyze(totals.join(arms, "unit_id")))
