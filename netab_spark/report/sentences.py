"""A scorecard row in words for someone who is not a statistician. Each sentence keeps to one scale."""

from __future__ import annotations

import math
from collections.abc import Sequence

from netab_spark.config.windows import FIRST_THIRD, LAST_THIRD
from netab_spark.results.schema import BY_LAST_THIRD, Row
from netab_spark.results.shown import Shown, amount, percent

ONE_SIDED = {"better": "improve {}", "worse": "harm {}", "safe": "keep {} within its margin"}
"""What a verdict says if the interval is open on its other side."""
SHAPES = {
    "line": "grows evenly with treated friends",
    "contagion": "is passed on by friends",
    "threshold": "has a threshold",
    "curve": "curves",
}


def sentence(row: Row, shown: Shown, held_back: str | None = None, *, is_backstop: bool = False) -> str:
    metric, arm, verdict = row["metric"] + " over everyone" * is_backstop, row["arm"], row["verdict"]
    if row["code"] == BY_LAST_THIRD:
        metric = f"{metric} in the last third of the days"
    if verdict == "safe" and row["p_value"] is None and shown.ends is None:
        return f"{metric} has so few events that {arm} cannot make it worse by more than the margin."
    if verdict in ONE_SIDED and shown.ends is None:
        return f"Launching {arm} would {ONE_SIDED[verdict].format(metric)}, but the data cannot bound the change."
    if shown.value is None or shown.ends is None:
        return f"We cannot say what launching {arm} would do to {metric} ({row['reason']})."
    low, high = shown.ends
    if low == high == 0 and verdict != "withheld" and not held_back:
        return f"Launching {arm} would leave {metric} as it is."
    size = shown.show(abs(shown.value), "")
    move = f"{'raise' if shown.value > 0 else 'lower'} {metric} by about {size} ({shown.interval})"
    margin = "margin" if shown.margin is None else f"{shown.show(shown.margin, '')} that is allowed"
    if verdict is None:
        return f"For information: {arm} would {move}."
    if verdict == "withheld":
        return (
            f"Do not decide on {metric} yet: {held_back or 'a health check failed'}. At face value, {arm} would {move}."
        )
    if verdict == "safe":
        return f"Launching {arm} would not make {metric} worse by more than the {margin} ({shown.interval})."
    if verdict == "better":
        return f"Launching {arm} would {move}, which is good."
    if verdict == "worse":
        return f"Launching {arm} would {move}, which is {f'beyond the {margin}' if shown.is_guardrail else 'harmful'}."
    if held_back:
        return f"Do not decide on {metric} yet: {held_back}. So far, {arm} would {move}."
    if shown.is_guardrail:
        return (
            f"It is not clear whether {metric} stays within the {margin} under {arm}. "
            f"A change outside {shown.interval} is unlikely."
        )
    if low > 0 or high < 0:
        # Release 0.1 did not keep the interval that decided.
        ruled_out = f"A change outside {shown.interval} is unlikely, but among these metrics that may be chance."
    else:
        fall, rise = shown.show(-low, ""), shown.show(high, "")
        ruled_out = f"A fall of more than {fall}, or a rise of more than {rise}, is ruled out."
    return f"It is not clear whether {metric} changes under {arm}. {ruled_out}"


def course(row: Row, *, is_relative: bool, is_backstop: bool = False) -> str | None:
    if not row["trend"]:
        return None
    first, last, whole = (Shown.of_period(row, each, is_relative=is_relative) for each in (FIRST_THIRD, LAST_THIRD, ""))
    verb = "has faded" if row["trend"] == "fading" else "has grown"
    verb = "has reversed" if {first.verdict, last.verdict} == {"better", "worse"} else verb
    start = "next to no data" if first.value is None else first.text
    metric = row["metric"] + " over everyone" * is_backstop
    return (
        f"The effect of {row['arm']} on {metric} {verb}: from {start} in the first third of the days to "
        f"{last.text} in the last. Over all the days it is {whole.text}."
    )


def open_windows(row: Row, shown: Shown, *, is_backstop: bool = False) -> str | None:
    """A lift needs no such word, as its control mean shrinks alike."""
    scale = row["verdict_scale"] or 1
    if scale == 1 or row["code"] == BY_LAST_THIRD or shown.is_relative:
        return None
    margin = (
        f" So its margin of {amount(shown.margin / scale)} counts as {amount(shown.margin)}." if shown.margin else ""
    )
    return (
        f"For {row['metric']}{' over everyone' * is_backstop}, the windows of {percent(scale, '')} of the triggered "
        f"units count so far, and its effect is that share of the whole.{margin}"
    )


def spillover_ends(row: Row) -> tuple[float, float] | None:
    """Like the verdicts' intervals, it allows for the looks and for the number of metrics. Release 0.1 kept none."""
    low, high = row["joint_spillover_ci_lower"], row["joint_spillover_ci_upper"]
    return None if low is None else (low, high)


def through_friends(row: Row, plain: Row | None) -> str | None:
    """The parts are worked out from the rounded figures, so that they add up as they are printed."""
    if row["spillover_effect"] is None or row["effect"] is None:
        return None
    is_relative = bool(row["control_mean"]) and row["rel_ci_lower"] is not None
    unit = abs(row["control_mean"]) / 100 if is_relative else 1
    seen = (plain or {}).get("rel_effect" if is_relative else "effect")
    figures = [row["effect"] / unit, row["spillover_effect"] / unit, (seen or 0) * (100 if is_relative else 1)]
    digits = max(2 - math.floor(math.log10(max(*map(abs, figures), 1e-12))), 0)
    digits = min(digits, 1) if is_relative and max(map(abs, figures)) >= 0.1 else digits
    launch, friends, of_plain = (round(each, digits) for each in figures)

    def show(value: float) -> str:
        return f"{round(value, digits) + 0.0:+,.{digits}f}{'%' * is_relative}".replace("-", "−")

    ends = spillover_ends(row)
    interval = f" ({show(ends[0] / unit)} to {show(ends[1] / unit)})" if ends else ""
    gap = f"{abs(launch - of_plain):,.{digits}f}{' points' * is_relative} too {'low' if of_plain < launch else 'high'}"
    missed = f" A plain test shows {show(of_plain)}{f', which is {gap}' * (of_plain != launch)}." * (seen is not None)
    span = " over all the days" * bool(row["trend"])
    return (
        f"For {row['metric']} under {row['arm']}{span}, a user alone gets {show(launch - friends)}, and "
        f"{show(friends)} comes through friends{interval}; together, a launch gives {show(launch)}.{missed}"
    )


def direct_effects(rows: Sequence[Row], *, sequential: bool) -> str:
    """`rows` are of one metric and arm, one for each saturation."""
    shown = {row["segment"].partition("=")[2]: Shown.of(row, {}, sequential=sequential) for row in rows}
    each = ", and ".join(f"{own.text} ({own.interval}) at the saturation {name}" for name, own in shown.items())
    return f"The direct effect of {rows[0]['arm']} on {rows[0]['metric']}, with friends left as they were, is {each}."


def shape(row: Row) -> str | None:
    if not row["open_shapes"]:
        return None
    left = row["open_shapes"].split(", ")
    fitting, unfitting = ([words for kind, words in SHAPES.items() if (kind in left) is fits] for fits in (True, False))
    shown = "do not show how the effect spreads"
    if unfitting:
        shown = f"fit a spillover that {_either(fitting)}, and not one that {_either(unfitting)}"
    owed = f"doubt about that makes up {row['shape_share']:.0%} of the interval"
    return f"For {row['metric']} under {row['arm']}, the data {shown}; {owed}."


def _either(phrases: list[str]) -> str:
    return " or ".join(filter(None, [", ".join(phrases[:-1]), phrases[-1]]))


def for_everyone(triggered: Row, everyone: Row) -> str | None:
    """What the effect on the triggered amounts to, beside the effect that was measured on everyone."""
    base, diluted = everyone["control_mean"], triggered["diluted_effect"]
    if diluted is None or everyone["effect"] is None:
        return None
    own, whole = (percent(each / abs(base)) if base else amount(each, "+") for each in (diluted, everyone["effect"]))
    return (
        f"Spread over everyone, the effect on triggered units is {own}. That leaves out what reaches the others "
        f"through their friends; the estimate for everyone, which includes it, is {whole}."
    )
