"""`netab report FOLDER`: which experiments need a look."""

from __future__ import annotations

import datetime as dt
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

from netab_spark.config.load import load_config
from netab_spark.config.model import Config
from netab_spark.errors import NetabError
from netab_spark.markdown import table
from netab_spark.report.page import write_report
from netab_spark.report.summary import Summary, read_summary
from netab_spark.report.templates import fill, save
from netab_spark.results.decision import FIX, LAUNCH, STOP, WAIT
from netab_spark.spark.session import get_session

BROKEN, UNSCORED = "Cannot be read", "Not scored"
ORDER = (BROKEN, FIX, STOP, LAUNCH, UNSCORED, WAIT)
LATE_DAYS = 2
"""Yesterday may not be scored yet, somewhere in the world."""


@dataclass(frozen=True)
class IndexRow:
    path: Path
    config: Config | None = None
    summary: Summary | None = None
    trouble: str = ""

    @property
    def name(self) -> str:
        return self.config.experiment if self.config else self.path.name

    @property
    def action(self) -> str:
        if self.summary:
            return self.summary.decision.action
        return UNSCORED if "nothing is published" in self.trouble else BROKEN

    @property
    def day(self) -> str:
        return f"{self.summary.run['date']}, {self.summary.day}" if self.summary else ""

    @property
    def verdicts(self) -> str:
        counts = Counter(filter(None, (line.row["verdict"] for line in self.summary.lines))) if self.summary else {}
        return ", ".join(f"{count} {verdict}" for verdict, count in sorted(counts.items()))

    @property
    def health(self) -> str:
        if self.summary is None:
            return self.trouble
        by_status: dict[str, dict[str, None]] = {}
        for cause in self.summary.problems:
            by_status.setdefault(cause.status, {})[cause.check] = None
        return "; ".join(f"{status}: {', '.join(checks)}" for status, checks in by_status.items()) or "healthy"

    @property
    def days_behind(self) -> int:
        """How far the published days lag behind the last that is due; 0 for an experiment that is switched off."""
        if not (self.summary and self.config and self.config.network.enabled):
            return 0
        due = min(dt.date.today() - dt.timedelta(LATE_DAYS), self.config.end_date or dt.date.max)
        return max((due - max(run["date"] for run in self.summary.published.runs)).days, 0)

    @property
    def scored(self) -> str:
        if self.summary is None:
            return "never" if self.action == UNSCORED else ""
        time = f"{dt.datetime.fromisoformat(self.summary.run['run_at']):%Y-%m-%d %H:%M} UTC"
        return f"{time}; {self.days_behind:,} days are missing" if self.days_behind else time


def read_entries(paths: Sequence[Path], date: dt.date | None = None) -> list[IndexRow]:
    """Those that need a look come first. One that is broken is listed, and does not stop the others."""
    loaded = [_load(path) for path in paths]
    configs = [entry.config for entry in loaded if entry.config]
    if any(config.output and not str(config.output.path).startswith("file:") for config in configs):
        get_session(*configs)
    entries = [_with_summary(entry, date) for entry in loaded]
    return sorted(entries, key=lambda entry: (ORDER.index(entry.action), -entry.days_behind, entry.name))


def _load(path: Path) -> IndexRow:
    try:
        return IndexRow(path, load_config(path))
    except NetabError as error:
        return IndexRow(path, trouble=str(error).removeprefix(f"{path}: "))


def _with_summary(entry: IndexRow, date: dt.date | None) -> IndexRow:
    try:
        return IndexRow(entry.path, entry.config, read_summary(entry.config, date)) if entry.config else entry
    except NetabError as error:
        return IndexRow(entry.path, entry.config, trouble=str(error))


def write_index(entries: Sequence[IndexRow], path: Path) -> list[Path]:
    """Each experiment's page goes beside the index. Returns the files, the index first."""
    pages: dict[Path, Path] = {}
    for entry in entries:
        if entry.config and entry.summary:
            get_session(*(each.config for each in entries if each.config and each.summary))
            names = (f"{entry.path.stem}.html", f"{entry.path.name}.html")
            pages[entry.path] = next(page for page in map(path.with_name, names) if page not in (path, *pages.values()))
            write_report(entry.config, entry.summary, pages[entry.path])
    save(path, fill("index", entries=entries, links={config: quote(page.name) for config, page in pages.items()}))
    return [path, *pages.values()]


def index_markdown(entries: Sequence[IndexRow]) -> str:
    rows = [(each.name, each.action, each.day, each.verdicts, each.health, each.scored) for each in entries]
    return table(["experiment", "decision", "day", "verdicts", "health", "last scored"], rows) + "\n"
