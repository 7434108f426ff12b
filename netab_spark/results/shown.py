"""The interval that a row's verdict rests on, on the scale on which it decides. All text and pictures show this one."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from netab_spark.config.windows import LAST_THIRD
from netab_spark.results.schema import BY_LAST_THIRD, Row


def amount(value: float | None, sign: str = "") -> str:
    if value is None:
        return "n/a"
    return format(value, sign + (",.0f" if 1000 <= abs(value) < 1e15 else ".3g")).replace("-", "−")


def percent(value: float | None, sign: str = "+") -> str:
    if value is None:
        return "n/a"
    size = abs(value)
    decimals = 0 if size >= 1 or not size else 1 if size >= 0.001 else 3 if size >= 1e-5 else 6
    return format(value, f"{sign},.{decimals}%").replace("-", "−")


@dataclass(frozen=True)
class Shown:
    """An effect and its interval: in percent if the control mean is known well enough, else in the metric's units."""

    value: float | None
    ends: tuple[float, float] | None
    is_relative: bool
    sign: int = 1
    """1 if more is better."""
    margin: float | None = None
    """The harm that a guardrail allows, if it has a margin on this scale."""
    is_guardrail: bool = False

    @staticmethod
    def of(row: Row, metric: Mapping[str, Any], *, sequential: bool) -> Shown:
        """A guardrail is shown on the scale of its margin; with two, on that which leaves it more room."""
        look = "verdict_" if row["verdict_alpha"] else "seq_" if sequential else ""
        estimate = f"{LAST_THIRD}_" if row["code"] == BY_LAST_THIRD else ""
        sign, guardrail = -1 if metric.get("direction") == "lower" else 1, metric.get("guardrail") or {}

        def on(scale: str, margin: float | None) -> Shown:
            low, high = (row[f"{look}{scale}ci_{end}"] for end in ("lower", "upper"))
            ends = None if low is None else (low, high)
            return Shown(row[f"{estimate}{scale}effect"], ends, bool(scale), sign, margin, bool(guardrail))

        relative, whole = on("rel_", guardrail.get("margin")), guardrail.get("absolute_margin")
        absolute = on("", whole and whole * (row["verdict_scale"] or 1))
        if not (relative.ends or absolute.ends):
            return absolute if relative.value is None else relative
        usable = [each for each in (relative, absolute) if each.ends]
        with_margin = [each for each in usable if each.margin is not None]
        return max(with_margin, key=lambda each: STANDING[each.verdict]) if with_margin else usable[0]

    @staticmethod
    def of_period(row: Row, period: str, *, is_relative: bool) -> Shown:
        """With its single-look interval. The period "" is all the days."""
        prefix = f"{period}_" * bool(period) + "rel_" * is_relative
        low, high = (row[f"{prefix}ci_{end}"] for end in ("lower", "upper"))
        return Shown(row[f"{prefix}effect"], None if low is None else (low, high), is_relative)

    @property
    def limit(self) -> float | None:
        """Where a guardrail's margin lies."""
        return None if self.margin is None else -self.sign * self.margin

    @property
    def verdict(self) -> str | None:
        """What a reader sees in the interval alone; None if it cannot show that."""
        if self.ends is None:
            return None
        worst, best = sorted(self.sign * end for end in self.ends)
        if not self.is_guardrail:
            return "better" if worst > 0 else "worse" if best < 0 else "inconclusive"
        if worst >= 0 or (self.margin is not None and worst > -self.margin):
            return "safe"
        return None if self.margin is None else "worse" if best < -self.margin else "inconclusive"

    def show(self, value: float | None, sign: str = "+") -> str:
        return (percent if self.is_relative else amount)(value, sign)

    @property
    def text(self) -> str:
        return self.show(self.value)

    @property
    def interval(self) -> str:
        return " to ".join(map(self._show_end, self.ends)) if self.ends else "no interval"

    def _show_end(self, end: float) -> str:
        """With more digits, if it would be rounded onto the margin."""
        if self.limit is None or end == self.limit or self.show(end) != self.show(self.limit):
            return self.show(end)
        return format(end, "+.4%" if self.is_relative else "+.6g").replace("-", "−")

    def waits_for(self, metric: str) -> str | None:
        if self.verdict != "inconclusive":
            return None
        side = "above" if self.sign > 0 else "below"
        return f"the interval of {metric} ({self.interval}) to lie {side} {self.show(self.limit) if self.limit else 0}"


STANDING = {"safe": 2, "inconclusive": 1, "worse": 0, None: -1}
