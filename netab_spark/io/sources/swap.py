"""Replaces a file or a folder so that a kill loses nothing, even where a rename is a copy.

While a folder holds old and new files together, a list in it says which ones count. The list is replaced in a single
step, and removed when only the new files are left.
"""

from __future__ import annotations

import json
import logging
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from netab_spark.errors import InputError
from netab_spark.io.filesystems import FileInfo, Files, is_hidden
from netab_spark.io.sources.commit_markers import is_marker, uncommitted
from netab_spark.io.sources.lock import in_folder

log = logging.getLogger(__name__)

CONTENTS = "_netab_contents"
FORMAT_VERSION = 1
_DRAFT = ".netab-"


def replace_file(system: Files, path: str, save: Callable[[str], None]) -> None:
    with _draft(system, path.rsplit("/", 1)[0], save) as draft:
        system.move(max(_written(system, draft), key=lambda file: file.size).path, path)


def replace_folder(system: Files, folder: str, save: Callable[[str], None], table: str) -> None:
    """`save` writes the new files, whose names are unique, to the folder that it is given. `folder` is `table`, or
    inside it."""
    with _draft(system, folder, save) as draft, in_folder(system, table, table) as confirm:
        there = list(system.walk(folder, hidden=True))
        lists = [file for file in there if file.name == CONTENTS]
        old = [file for file in there if not is_hidden(file.name)]
        new = [file.path.removeprefix(f"{draft}/") for file in _written(system, draft)]
        _declare(system, folder, [file.path.removeprefix(f"{folder}/") for file in current(system, old, lists, folder)])
        for name in new:
            system.move(f"{draft}/{name}", f"{folder}/{name}")
        confirm()
        _declare(system, folder, new)
        for file in (*old, *lists, *filter(is_marker, there)):
            if file.path != f"{folder}/{CONTENTS}":
                system.delete(file.path)
        system.delete(f"{folder}/{CONTENTS}")
        for name in set(system.children(folder)) - {name.partition("/")[0] for name in new}:
            if not is_hidden(name) and not _is_in_use(system, f"{folder}/{name}"):
                system.delete(f"{folder}/{name}")
        system.put(f"{folder}/_SUCCESS", b"")


def _written(system: Files, draft: str) -> list[FileInfo]:
    """Its data files, without those of failed tasks."""
    listing = list(system.walk(draft, hidden=True))
    dead = uncommitted(system, listing, draft)
    return [file for file in listing if not is_hidden(file.name) and file.path not in dead]


def _is_in_use(system: Files, folder: str) -> bool:
    """Whether it has data, or another writer's draft."""
    return any(not is_hidden(file.name) or file.name.startswith(_DRAFT) for file in system.walk(folder, hidden=True))


def current(system: Files, files: list[FileInfo], lists: Sequence[FileInfo], name: str) -> list[FileInfo]:
    """The files that count, by the outermost list above each."""
    settled: list[str] = []
    for contents in sorted(lists, key=lambda file: len(file.path)):
        folder = contents.path.removesuffix(CONTENTS)
        if folder.startswith(tuple(settled)):
            continue
        settled.append(folder)
        listed = _listed(system, contents, name)
        if listed is None or not listed <= {file.path for file in files}:
            raise InputError(f"{name}: {folder} is being replaced; run again")
        log.warning("%s: a write to %s has not finished, so only the files in %s count", name, folder, CONTENTS)
        files = [file for file in files if file.path in listed or not file.path.startswith(folder)]
    return files


def _listed(system: Files, contents: FileInfo, name: str) -> set[str] | None:
    if not system.exists(contents.path):
        return None
    declared = json.loads(system.read(contents.path))
    if declared["format_version"] > FORMAT_VERSION:
        raise InputError(f"{name}: {contents.path} was written by a newer netab; upgrade to read it")
    return {contents.path.removesuffix(CONTENTS) + each for each in declared["files"]}


def _declare(system: Files, folder: str, names: list[str]) -> None:
    system.put(f"{folder}/{CONTENTS}", json.dumps({"format_version": FORMAT_VERSION, "files": names}).encode())


@contextmanager
def _draft(system: Files, parent: str, save: Callable[[str], None]) -> Iterator[str]:
    draft = f"{parent}/{_DRAFT}{uuid.uuid4().hex}"
    try:
        save(draft)
        yield draft
    finally:
        system.delete(draft)
