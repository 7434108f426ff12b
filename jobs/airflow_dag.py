"""An Airflow DAG that scores yesterday for every experiment in a folder. Copy it into your DAGs folder.

The three environment variables below point it at your installation.
"""

import datetime as dt
import os
import shlex

try:
    from airflow.providers.standard.operators.bash import BashOperator
    from airflow.sdk import DAG
except ImportError:  # Airflow 2
    from airflow import DAG
    from airflow.operators.bash import BashOperator

SUBMIT = os.environ.get("NETAB_SUBMIT", "spark-submit")
"""The command with its options, such as `spark-submit --master yarn --py-files netab.zip`.
Relative paths start at the folder that holds `jobs`."""
JOBS = os.environ.get("NETAB_JOBS", "/opt/netab/jobs")
CONFIGS = os.environ.get("NETAB_CONFIGS", "/opt/netab/experiments")

# A scheduled run was due at `data_interval_end`, under both of Airflow's cron timetables. A manual run's interval can
# end at the last 09:00 before it, so that run goes by the date that it was given, or else by when it was triggered.
DUE = "(dag_run.logical_date or dag_run.run_after) if dag_run.run_type == 'manual' else data_interval_end"
YESTERDAY = f"{{{{ macros.ds_add(({DUE}) | ds, -1) }}}}"

with DAG(
    dag_id="netab_scorecard",
    schedule="0 9 * * *",
    start_date=dt.datetime(2026, 1, 1, tzinfo=dt.timezone.utc),
    catchup=False,
    max_active_runs=1,
) as dag:
    BashOperator(
        task_id="scorecard",
        bash_command=f"{SUBMIT} {shlex.quote(f'{JOBS}/scorecard.py')} {shlex.quote(CONFIGS)} --date {YESTERDAY}",
        # Or the command would run in a temporary folder.
        cwd=os.path.dirname(JOBS.rstrip("/")),
        # A late partition makes the job exit with 2. Reruns are safe, so wait for it and try again.
        retries=4,
        retry_delay=dt.timedelta(hours=1),
    )
