"""`spark-submit jobs/init.py` takes the same arguments as `netab init`."""

from netab_spark.cli.main import run

if __name__ == "__main__":
    run("init")
