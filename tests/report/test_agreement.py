"""The picture, the sentence and the verdict say the same thing; and the page says each thing once."""

import re

import numpy as np
import pytest
from pytest import approx

from netab_spark.cli.scorecards import print_brief
from netab_spark.report.axis import Axis
from netab_spark.report.causes import causes
from netab_spark.report.text import summary_markdown
from tests.support.frames import analyze, of_graph
from tests.support.worlds import ring_of_villages

GRAPH = ring_of_villages(60, 12)
WORDS = {
    "better": "which is good",
    "safe": "would not make",
    "worse": "which is (harmful|beyond the)",
    "inconclusive": "It is not clear whether",
}


def experiment(seed, metrics, effects, estimators="dim", **more):
    rng = np.random.default_rng(seed)
    level = rng.permutation(GRAPH.clusters) % 2
    treated = level[GRAPH.cluster]
    columns = {name: rng.gamma(9, size=GRAPH.size) * (1 + effect(treated)) for name, effect in effects.items()}
    units, edges = of_graph(GRAPH, level, platform=np.array(["ios", "web", "tv"])[np.arange(GRAPH.size) % 3], **columns)
    return analyze(units, edges, estimators, metrics=metrics, **more)


def seen_in(track, sign):
    """The verdict that a reader takes from one row's picture."""

    def edges(kind):
        found = re.search(rf'class="{kind}[^"]*" style="left: ([\d.]+)%; right: ([\d.]+)%', track)
        return found and (float(found[1]), 100 - float(found[2]))

    (low, high), harm = edges("bar"), edges("harm")
    worst, best = (low, high) if sign > 0 else (100 - high, 100 - low)
    line = (harm[1] if sign > 0 else 100 - harm[0]) if harm else 50
    return ("safe" if harm else "better") if worst > line else "worse" if best < line else "inconclusive"


@pytest.mark.parametrize("seed", range(12))
def test_the_picture_the_sentence_and_the_verdict_agree(seed):
    """Many effects lie near where their verdict would turn."""
    rng, metrics, effects = np.random.default_rng([1, seed]), {}, {}
    margins = [None, None, {"margin": 0.1}, {"absolute_margin": 0.9}, {"margin": 0.05, "absolute_margin": 0.9}]
    for number, margin in enumerate(margins * 2):
        name, lift = f"m{number}", rng.uniform(-0.2, 0.2)
        kind = {"quantile": 0.5, "of": "units"} if number > 7 else {}
        metrics[name] = {
            "column": name,
            "direction": rng.choice(["higher", "lower"]).item(),
            "guardrail": margin,
        } | kind
        effects[name] = lambda treated, lift=lift: lift * treated
    rule = {"correction": ("holm", "bh", "none")[seed % 3]}
    result = experiment(seed, metrics, effects, "amii_reg" if seed % 4 == 0 else "dim", decision=rule).result
    tracks = re.findall(r'<div class="track.*?</div>', result._repr_html_(), re.DOTALL)
    assert len(tracks) == len(metrics)
    for line, track in zip(result._summary.lines, tracks, strict=True):
        verdict = line.row["verdict"]
        assert line.shown.verdict == seen_in(track, line.shown.sign) == verdict
        assert re.search(WORDS[verdict], line.sentence)
    assert Axis.fitting(result._summary).limit >= 0.1


def test_the_story_adds_up_and_the_check_of_interference_agrees():
    effects = {"taken": lambda z: 0.4 * (z - GRAPH.neighbour_mean(z)), "idle": lambda z: 0 * z}
    found = experiment(0, {name: {"column": name} for name in effects}, effects, "dim amii_reg")
    taken, idle = found.result._summary.lines
    alone, friends, low, high, launch, plain, excess = map(
        float, re.findall(r"([-+]?[\d.]+)(?:%| points too high)", taken.through_friends.replace("−", "-"))
    )
    assert alone + friends == approx(launch) and plain - excess == approx(launch) and low < -40 < high < 0
    assert launch == approx(100 * taken.row["rel_effect"], abs=0.05)
    assert found.result._summary.stories == [taken.through_friends] and not idle.has_clear_spillover
    assert [found.health("interference", metric=name)["status"] for name in effects] == ["warn", "pass"]


def test_segments_that_differ_are_named_and_those_that_do_not_are_not():
    on_ios = np.arange(GRAPH.size) % 3 == 0
    effects = {"some": lambda z: 0.4 * z * on_ios, "all": lambda z: 0.4 * z}
    found = experiment(0, {name: {"column": name} for name in effects}, effects, segments=["platform"])
    assert [found.health("segments_differ", metric=name)["status"] for name in effects] == ["warn", "pass"]
    for text in (found.result._repr_html_(), summary_markdown(found.result._summary)):
        assert re.search(r"The lift of treatment in some differs by platform: it is \+\d\d\.\d% for platform=ios", text)
    assert "segments_differ" not in [cause.check for cause in found.result._summary.problems]


def test_one_cause_is_one_line_with_the_metrics_own_names():
    def row(check, metric=None):
        return {"status": "warn", "check": check, "metric": metric, "detail": f"{check} of {metric}."}

    series = ("y", "p90.beyond6", "p90.values", "rate.numerator", "rate.denominator")
    rows = [row("outcomes.unknown_rows"), *(row("outside_share", name) for name in series), row("balance")]
    details = [cause.detail for cause in causes(rows, ("y", "p90", "rate"))]
    assert details == ["outside_share of y. Likewise: p90, rate.", "balance of None."]


def test_the_terminal_says_what_a_launch_waits_for_within_100_columns(capsys):
    name = "a_guardrail_with_a_name_that_is_as_long_as_some_teams_like_theirs"
    metrics = {"y": {"column": "y"}, name: {"column": name, "direction": "lower", "guardrail": {"margin": 0.02}}}
    found = experiment(0, metrics, {"y": lambda z: 0.3 * z, name: lambda z: 0 * z}, "dim mii", segments=["platform"])
    print_brief(found.result._summary)
    lines, interval = capsys.readouterr().out.splitlines(), found.result._summary.lines[1].shown.interval
    assert found.decision["why"].endswith(f"it waits for the interval of {name} ({interval}) to lie below +2.0%")
    assert max(map(len, lines)) <= 100 and len(lines) < 20 and lines[1].startswith("Keep running:")
    assert any(interval in line and "? inconclusive" in line for line in lines)
