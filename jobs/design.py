"""`spark-submit jobs/design.py` takes the same arguments as `netab design`."""

from netab_spark.cli.main import run

if __name__ == "__main__":
    run("design")
