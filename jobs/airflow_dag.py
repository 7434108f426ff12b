"""An Airflow DAG that scores yesterday for every experiment in a folder, and acts on the decisions that changed.

Copy it into your DAGs folder. The four environment variables below point it at your installation.
"""

import datetime as dt
import json
import os
import shlex
import subprocess

try:
    from airflow.providers.standard.operators.bash import BashOperator
    from airflow.sdk import DAG, task
except ImportError:  # Airflow 2
    from airflow import DAG
    from airflow.decorators import task
    from airflow.operators.bash import BashOperator

SUBMIT = os.environ.get("NETAB_SUBMIT", "spark-submit")
"""The command with its options, such as `spark-submit --master yarn --py-files netab.zip`.
Relative paths start at the folder that holds `jobs`."""
NETAB = os.environ.get("NETAB_COMMAND", "netab")
"""How the worker itself runs netab, to read the results."""
JOBS = os.environ.get("NETAB_JOBS", "/opt/netab/jobs")
CONFIGS = os.environ.get("NETAB_CONFIGS", "/opt/netab/experiments")

# A scheduled run was due at `data_interval_end`, under both of Airflow's cron timetables. A manual run's interval can
# end at the last 09:00 before it, so that run goes by the date that it was given, or else by when it was triggered.
DUE = "(dag_run.logical_date or dag_run.run_after) if dag_run.run_type == 'manual' else data_interval_end"
YESTERDAY = f"{{{{ macros.ds_add(({DUE}) | ds, -1) }}}}"


def results(date: str, *options: str) -> subprocess.CompletedProcess[bytes]:
    arguments = ["results", CONFIGS, "--date", date, "--decisions", "--format", "json", *options]
    return subprocess.run([*shlex.split(NETAB), *arguments], check=False, stdout=subprocess.PIPE)


@task(trigger_rule="all_done")
def changed_decisions(date: str) -> list[dict[str, object]]:
    """Of those that were published. One broken experiment must not hide the others' news, which comes only once."""
    return [row for row in json.loads(results(date).stdout) if row["changed"]]


@task
def require_published(date: str) -> None:
    """On Kubernetes, `spark-submit` can exit with 0 after its driver has failed."""
    results(date, "--require").check_returncode()


@task
def announce(decisions: list[dict[str, object]]) -> None:
    """Post to your chat or open a ticket here."""
    for row in decisions:
        print(f"{row['experiment']}: {row['decision']}: {row['why']}")


with DAG(
    dag_id="netab_scorecard",
    schedule="0 9 * * *",
    start_date=dt.datetime(2026, 1, 1, tzinfo=dt.timezone.utc),
    catchup=False,
    max_active_runs=1,
) as dag:
    scorecard = BashOperator(
        task_id="scorecard",
        bash_command=f"{SUBMIT} {shlex.quote(f'{JOBS}/scorecard.py')} {shlex.quote(CONFIGS)} --date {YESTERDAY}",
        # Or the command would run in a temporary folder.
        cwd=os.path.dirname(JOBS.rstrip("/")),
        # A late partition makes the job exit with 2. Reruns are safe, so wait for it and try again.
        retries=4,
        retry_delay=dt.timedelta(hours=1),
    )
    decisions = changed_decisions(YESTERDAY)
    scorecard >> decisions >> announce(decisions)
    scorecard >> require_published(YESTERDAY)
