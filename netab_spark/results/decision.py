"""The decision: a pure function of a day's verdicts, its failed checks, and the days before it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

LAUNCH, STOP, WAIT, FIX = "Launch", "Do not launch", "Keep running", "Fix the data"


@dataclass(frozen=True)
class SignedEffect:
    """An effect, and the worst that its interval allows. Both are positive where they are good."""

    estimate: float
    worst: float | None


@dataclass(frozen=True, kw_only=True)
class Verdict:
    metric: str
    arm: str
    verdict: str | None
    is_guardrail: bool = False
    is_backstop: bool = False
    """Whether it is about everyone while a segment decides. Then only guardrails and harm count."""
    is_constant: bool = False
    reason: str | None = None
    held_back: str | None = None
    """Why it cannot be `better` or `safe` yet."""
    has_changed: bool = False
    """Whether it is by the last third of the days. The `reason` then says so."""
    has_late_loss: bool = False
    """One that is not called a harm, and that cannot be told from one."""
    waits_for: str | None = None
    """What its interval must do for a launch."""
    absolute: SignedEffect | None = None
    relative: SignedEffect | None = None

    @property
    def label(self) -> str:
        return f"{self.metric} over everyone" if self.is_backstop else self.metric


@dataclass(frozen=True)
class DecisionDay:
    verdicts: Sequence[Verdict]
    failed: Sequence[str] = ()
    """The failed checks that bear on the deciding segment."""
    phase: int = 1
    days_scored: int = 1
    is_last: bool = False
    awaits: str | None = None
    """What a launch must wait for, whatever the verdicts."""


@dataclass(frozen=True)
class Decision:
    action: str
    why: str
    arm: str | None = None
    waits_for: str | None = None


def decide(today: DecisionDay, history: Sequence[DecisionDay] = ()) -> Decision:
    by_arm = {
        arm: _decide_arm(
            arm, [each for each in today.verdicts if each.arm == arm], _standing_harms(arm, today, history)
        )
        for arm in dict.fromkeys(each.arm for each in today.verdicts)
    }
    harms, waits, launches = ([each for each in by_arm.values() if each.action == a] for a in (STOP, WAIT, LAUNCH))
    if today.failed:
        return _joined(Decision(FIX, f"{_listing(today.failed)} failed, so no verdict is given"), harms)
    if launches:
        best = max(launches, key=lambda each: _gains(today, each.arm))
        return _joined(Decision(WAIT, f"{best.why}; but {today.awaits}") if today.awaits else best, harms)
    if harms and not waits:
        return _joined(harms[0], harms[1:])
    waiting = _joined(waits[0], [*waits[1:], *harms]) if waits else Decision(WAIT, "no metric decides")
    if today.is_last:
        return Decision(STOP, f"the experiment has ended, and {waiting.why}")
    awaited = waits[0].waits_for if waits else None
    return Decision(WAIT, f"{waiting.why}; it waits for {awaited}") if awaited else waiting


def _decide_arm(arm: str, verdicts: Sequence[Verdict], standing: Sequence[Verdict]) -> Decision:
    deciding = [each for each in verdicts if not each.is_backstop]
    worse = [each for each in verdicts if each.verdict == "worse"]
    if worse:
        return Decision(STOP, f"{arm} harms {_harmed(worse)}{_changed(verdicts, 'worse')}")
    if standing:
        return Decision(STOP, f"{arm} harmed {_harmed(standing)} in an earlier phase, which is not yet ruled out")
    if all(each.verdict == "withheld" for each in deciding):
        return Decision(WAIT, f"there is no verdict ({deciding[0].reason})")
    gains = [each.label for each in deciding if each.verdict == "better"]
    if not gains and not all(each.is_guardrail for each in deciding):
        goals = [each for each in deciding if not each.is_guardrail]
        why = f"no gain from {arm} is clear{_changed(goals, 'inconclusive') or _held_back(deciding)}"
        return Decision(WAIT, why, waits_for=_waits_for(sorted(goals, key=_nearness)[-1:]))
    so_far = f"{arm} improves {_listing(gains)}, but" if gains else arm
    if unsafe := [each for each in verdicts if each.is_guardrail and each.verdict != "safe"]:
        hint = " (with no events, that takes an absolute_margin)" if any(each.is_constant for each in unsafe) else ""
        names = _listing([each.label for each in unsafe])
        aside = _changed(unsafe, "inconclusive") or _held_back(unsafe) or hint
        return Decision(WAIT, f"{so_far} is not shown to be safe for {names}{aside}", waits_for=_waits_for(unsafe))
    if losses := [each for each in verdicts if each.has_late_loss]:
        names = _listing([each.metric for each in losses])
        return Decision(WAIT, f"{so_far} a late loss on {names} may be a harm ({losses[0].held_back})")
    if unknown := [each for each in deciding if each.verdict == "withheld" and not each.is_constant]:
        names = _listing([each.label for each in unknown])
        return Decision(WAIT, f"{so_far} there is no verdict on {names} ({unknown[0].reason})")
    if not gains:
        return Decision(LAUNCH, f"{arm} keeps every guardrail within its margin", arm)
    return Decision(LAUNCH, f"{arm} improves {_listing(gains)}, and no metric is shown to be worse", arm)


def _harmed(harms: Sequence[Verdict]) -> str:
    """Each metric is named once."""
    in_segment = {each.metric for each in harms if not each.is_backstop}
    return _listing([each.label for each in harms if not (each.is_backstop and each.metric in in_segment)])


def _changed(verdicts: Sequence[Verdict], verdict: str) -> str:
    changed = next((each for each in verdicts if each.has_changed and each.verdict == verdict), None)
    return f" (for {changed.metric}, {str(changed.reason).partition(';')[0]})" if changed else ""


def _waits_for(verdicts: Sequence[Verdict]) -> str | None:
    return " and ".join(each.waits_for for each in verdicts[:2] if each.waits_for and not each.held_back) or None


def _nearness(goal: Verdict) -> float:
    """Of its interval to a gain, as a share of its margin."""
    change = goal.absolute
    if change is None or change.worst is None or change.worst == change.estimate:
        return -math.inf
    return change.worst / (change.estimate - change.worst)


def _held_back(verdicts: Sequence[Verdict]) -> str:
    held = next((each for each in verdicts if each.held_back), None)
    return f" ({held.metric} is held back: {held.held_back})" if held else ""


def _standing_harms(arm: str, today: DecisionDay, history: Sequence[DecisionDay]) -> list[Verdict]:
    """Those of earlier phases that no interval since has ruled out."""
    shown: dict[tuple[str, bool], tuple[DecisionDay, Verdict]] = {}
    for day in (*history, today):
        for each in (each for each in day.verdicts if each.arm == arm and each.verdict != "withheld"):
            key = (each.metric, each.is_backstop)
            if each.verdict == "worse":
                shown[key] = day, each
            elif key in shown and not (day.failed or each.held_back) and _rules_out(day, each, *shown[key]):
                del shown[key]
    current = {(each.metric, each.is_backstop) for each in today.verdicts}
    return [harm for key, (day, harm) in shown.items() if day.phase < today.phase and key in current]


def _rules_out(day: DecisionDay, later: Verdict, then: DecisionDay, harm: Verdict) -> bool:
    if harm.relative and later.relative and later.relative.worst is not None:
        return later.relative.worst > harm.relative.estimate
    if harm.absolute and later.absolute and later.absolute.worst is not None:
        # Over fewer days, the same harm adds up to less.
        return later.absolute.worst > harm.absolute.estimate * min(day.days_scored / then.days_scored, 1)
    return later.verdict in ("safe", "better")


def _gains(day: DecisionDay, arm: str | None) -> tuple[int, float]:
    """Of arms that could be launched, the one with the most gains wins; then that with the largest first one."""
    gains = [each for each in day.verdicts if each.arm == arm and each.verdict == "better"]
    first = gains and (gains[0].relative or gains[0].absolute)
    return len(gains), first.estimate if first else 0.0


def _joined(lead: Decision, others: Sequence[Decision]) -> Decision:
    return Decision(lead.action, "; ".join(dict.fromkeys(each.why for each in (lead, *others))), lead.arm)


def _listing(names: Sequence[str]) -> str:
    names = list(dict.fromkeys(names))
    *first, last = names if len(names) <= 3 else [*names[:2], f"{len(names) - 2} more"]
    return f"{', '.join(first)} and {last}" if first else last
