"""Outcomes that change behind a fingerprint that does not."""

import json
import os
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import yaml
from pytest import approx

from netab_spark.outcomes import running
from tests.support.lab import DIM, Y, netab, one, write_csv


def write_day(lab, day, b3=9):
    """A file of the same size and time. Hadoop shows no more of it, as with most remote file systems."""
    file = lab.folder / f"outcomes/date=2026-03-0{day}/rows.csv"
    write_csv(file, "unit_id,y", (Y | {"b3": b3}).items())
    os.utime(file, (1e9, 1e9))


def score(lab, day, *options):
    date = f"2026-03-0{day}"
    effect = one(lab.run("scorecard", "--date", date, *options).rows)["effect"]
    return effect, json.loads(one(lab.run("results", "--runs", "--date", date).rows)["context"])


def on_a_remote_disk(lab, tmp_path_factory, days):
    lab.estimators("dim").config |= {"store": "store"}
    lab.config["tables"]["outcomes"] = (
        f"viewfs://test/tmp/{lab.folder.relative_to(tmp_path_factory.getbasetemp())}/outcomes"
    )
    for day in range(1, days + 1):
        write_day(lab, day)


@pytest.mark.slow
def test_the_audit_finds_a_changed_day_and_fresh_trusts_nothing(lab, tmp_path_factory):
    on_a_remote_disk(lab, tmp_path_factory, days=4)
    assert score(lab, 2)[0] == approx(2 * DIM)

    write_day(lab, 2, b3=3)
    effect, context = score(lab, 3)
    assert context["resumed_from"] == "2026-03-02" and lab.health("store_audit", date="2026-03-03")["status"] == "pass"

    effect, context = score(lab, 4)
    assert effect == approx(4 * DIM - 1) and context["read_again"] == {"outcomes": "the audit found 2026-03-02 changed"}
    audit = lab.health("store_audit", date="2026-03-04")
    assert audit["status"] == "warn" and "2026-03-02 changed in outcomes" in audit["detail"]

    write_day(lab, 2)
    effect, context = score(lab, 4, "--fresh")
    assert effect == approx(4 * DIM) and context["resumed_from"] is None


@pytest.mark.slow
def test_a_change_that_a_backfill_finds_reaches_all_its_dates(lab, tmp_path_factory):
    on_a_remote_disk(lab, tmp_path_factory, days=5)
    score(lab, 2)
    write_day(lab, 1, b3=3)
    rows = lab.run("scorecard", "--from", "2026-03-03", "--to", "2026-03-05").rows
    assert [row["effect"] for row in rows] == approx([days * DIM - 1 for days in (3, 4, 5)])


@pytest.mark.slow
def test_a_finding_outlives_a_run_that_dies_before_it_has_read_the_days_again(lab, tmp_path_factory, monkeypatch):
    on_a_remote_disk(lab, tmp_path_factory, days=4)
    score(lab, 3)
    write_day(lab, 1, b3=3)
    resume_days = running.resume_days
    with monkeypatch.context() as patch:
        patch.setattr(running, "resume_days", lambda *given, trust=True: resume_days(*given) if trust else 1 / 0)
        assert "ZeroDivisionError" in lab.run("scorecard", "--date", "2026-03-04").err
    assert score(lab, 4)[0] == approx(4 * DIM - 1)


@pytest.mark.slow
def test_what_two_experiments_find_together_holds_once_one_goes_on_alone(lab, tmp_path_factory):
    """Its own audit has just read day 1, and will not do so again for days."""
    on_a_remote_disk(lab, tmp_path_factory, days=6)
    score(lab, 2)
    score(lab, 3)
    brief = {"experiment": "z", "start_date": "2026-03-04", "end_date": "2026-03-05"}
    (lab.folder / "other.yaml").write_text(yaml.safe_dump(lab.config | brief))
    assert netab("scorecard", lab.folder, "--date", "2026-03-04").rows
    write_day(lab, 1, b3=3)
    for day in (5, 6):
        rows = netab("scorecard", lab.folder, "--date", f"2026-03-0{day}").rows
        assert one(rows, experiment=lab.config["experiment"])["effect"] == approx(day * DIM - 1)
        assert "2026-03-01 changed" in lab.health("store_audit", date=f"2026-03-0{day}")["detail"]


def test_the_audit_sees_totals_that_went_to_the_wrong_units(lab):
    """The stored table keeps its rows, its columns' sums and its fingerprint."""
    lab.estimators("dim").config["tables"]["outcomes"] = "outcomes"
    lab.config["experiment"] = "swapped"
    kinds = {kind: {"column": "y", "type": kind} for kind in ("conversion", "count", "distinct", "max", "active_days")}
    lab.config["metrics"] |= kinds | {"median": {"column": "y", "quantile": 0.5}}
    for day in (1, 2, 3):
        write_day(lab, day)
    lab.score()
    assert lab.effect(date="2026-03-02", metric="y") == approx(2 * DIM)
    assert lab.health("store_audit")["status"] == "pass"

    for file in Path(lab.config["store"]).glob("experiments/swapped-*/totals*/*/*.parquet"):
        stored, manifest = pq.read_table(file), file.parents[1] / "manifest.json"
        size = file.stat().st_size
        pq.write_table(stored.set_column(0, "unit_id", pa.array(stored["unit_id"].to_pylist()[::-1])), file)
        file.with_name(f".{file.name}.crc").unlink(missing_ok=True)
        facts = json.loads(manifest.read_text())
        manifest.write_text(json.dumps(facts | {"bytes": facts["bytes"] + file.stat().st_size - size}))
    assert lab.effect(date="2026-03-03", metric="y") == approx(3 * DIM)
    assert "totals that are not those of their days" in lab.health("store_audit", status="warn")["detail"]
