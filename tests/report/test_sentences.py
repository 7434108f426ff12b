from tests.support.published import row, summary_of

UP, FLAT = row("y", "A", 0.1), row("y", "A", 0.004)


def test_a_sentence_keeps_to_one_scale_and_says_what_is_ruled_out():
    absolute = FLAT | {"metric": "n", "seq_rel_ci_lower": None, "seq_rel_ci_upper": None}
    shown = UP | {"metric": "m", "verdict": None}
    gain, flat, own_units, aside = (line.sentence for line in summary_of([UP, FLAT, absolute, shown]).lines)
    assert gain == "Launching A would raise y by about 10.0% (+9.0% to +11.0%), which is good."
    assert flat.endswith("A fall of more than 0.6%, or a rise of more than 1.4%, is ruled out.")
    assert own_units.endswith("A fall of more than 0.06, or a rise of more than 0.14, is ruled out.")
    assert aside.startswith("For information: A would raise m by about 10.0%")


def test_a_verdict_from_one_end_of_an_interval_says_so():
    open_ended = UP | {name: None for name in UP if "ci_" in name} | {"p_value": 0.001}
    sentence = summary_of([open_ended]).lines[0].sentence
    assert sentence == "Launching A would improve y, but the data cannot bound the change."


def test_an_interval_of_one_point_says_that_nothing_changes():
    assert summary_of([row("y", "A", 0, margin=0)]).lines[0].sentence == "Launching A would leave y as it is."


def test_a_metric_that_is_held_back_says_why():
    summary = summary_of([UP | {"verdict": "inconclusive"}])
    summary.context["held_back"] = {"y": "its window is open"}
    assert summary.lines[0].sentence.startswith("Do not decide on y yet: its window is open. So far, A would raise y")


def test_a_warning_is_a_finding_only_if_the_primary_estimator_allows_for_it():
    health = [("interference", "warn", ""), ("interior_gap", "warn", "Use amii_reg"), ("balance", "warn", "")]
    for estimator, problems in (("mii", health[1:]), ("dim", health)):
        summary = summary_of([UP | {"estimator": estimator}], health=health)
        assert [each.check for each in summary.problems] == [check for check, *_ in problems]
