"""Databricks writes plain files straight into their folder, and says in markers beside them which ones count.

A write puts down `_started_<id>`, and names its files `…-tid-<id>-…`. If it succeeds, `_committed_<id>` lists the
files that it `added` and those that it `removed`. Open-source Spark ignores all this, and would read every file.
"""

from __future__ import annotations

import json
import re
from collections import defaultdict
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from netab_spark.errors import InputError
from netab_spark.io.filesystems import FileInfo, Files, is_hidden

STARTED, COMMITTED = "_started_", "_committed_"
_WRITE_ID = re.compile(r"-tid-([^-]+)-")


class Commit(NamedTuple):
    added: set[str]
    removed: set[str]


def is_marker(file: FileInfo) -> bool:
    return re.fullmatch(rf"({STARTED}|{COMMITTED})(vacuum)?\d+", file.name) is not None


def uncommitted(system: Files, listing: Iterable[FileInfo], name: str) -> set[str]:
    """The paths of the data files that a failed write left, or a later one replaced. `listing` has the hidden files
    too, and `name` is the table's."""
    folders: dict[str, list[FileInfo]] = defaultdict(list)
    for file in listing:
        folders[file.path.rpartition("/")[0]].append(file)
    marked = [files for files in folders.values() if any(map(is_marker, files))]
    with ThreadPoolExecutor(8) as pool:
        return set().union(*pool.map(lambda files: _uncommitted_in_folder(system, files, name), marked))


def _uncommitted_in_folder(system: Files, files: list[FileInfo], name: str) -> set[str]:
    markers = list(filter(is_marker, files))
    # An empty commit marker is still being written.
    commits = {
        marker.name.removeprefix(COMMITTED): _read_commit(system, marker, name)
        for marker in markers
        if marker.name.startswith(COMMITTED) and marker.size
    }
    added = {each for commit in commits.values() for each in commit.added}
    removed = {each for commit in commits.values() for each in commit.removed}
    started = {marker.name.removeprefix(STARTED) for marker in markers if marker.name.startswith(STARTED)}
    unfinished = {write for write in started - commits.keys() if STARTED + write not in removed}

    dead = set()
    for file in (file for file in files if file.size and not is_hidden(file.name)):
        write = found[1] if (found := _WRITE_ID.search(file.name)) else None
        if file.name in removed or (file.name not in added and (write in started or write in commits)):
            dead.add(file.path)
        elif write is None and unfinished and file.name not in added:
            marker = STARTED + min(unfinished)
            raise InputError(
                f"{name}: {file.path} is in no commit, and may be part of the unfinished write {marker} beside it. "
                f"If it is, delete it; if not, delete {marker} and that write's files"
            )
    return dead


def _read_commit(system: Files, marker: FileInfo, name: str) -> Commit:
    try:
        listed = json.loads(system.read(marker.path))
        return Commit(set(listed["added"]), set(listed["removed"]))
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{name}: {marker.path} is damaged, so netab cannot tell which files beside it count; write them again"
        ) from None
