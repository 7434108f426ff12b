"""Which of the files below a path are a table's data."""

from __future__ import annotations

import re
from functools import cached_property
from urllib.parse import unquote

from netab_spark.errors import InputError
from netab_spark.io.filesystems import FileInfo, Files, is_hidden, literal
from netab_spark.io.sources import swap
from netab_spark.io.sources.commit_markers import is_marker, uncommitted
from netab_spark.io.sources.place import LOG_FOLDERS, Log, Place

SUFFIXES = {
    "parquet": "parquet", "pq": "parquet", "orc": "orc", "mtx": "mtx",
    "csv": "csv", "tsv": "csv", "txt": "csv", "json": "json", "jsonl": "json", "ndjson": "json",
}  # fmt: skip


def format_of(path: str) -> str | None:
    return SUFFIXES.get(re.sub(r"\.(gz|bz2)$", "", path.lower()).rsplit(".", 1)[-1])


class Listing:
    def __init__(self, place: Place, system: Files) -> None:
        self._place, self._system, self._name, self._path = place, system, place.name, str(place.spec.path)
        try:
            self._all = list(system.walk(self._path, hidden=True))
        except OSError as error:
            raise InputError(f"{self._name}: cannot read {place.spec.place}: {error.strerror}") from None

    @cached_property
    def files(self) -> list[FileInfo]:
        """An empty file is a marker, not data."""
        self._refuse_other_tables()
        files = [file for file in self._all if file.size and not is_hidden(file.name)]
        self._refuse_hidden_data(files)
        files = swap.current(
            self._system, files, [file for file in self._all if file.name == swap.CONTENTS], self._name
        )
        markers = filter(is_marker, self._all)
        dead = uncommitted(self._system, [*files, *markers], self._name)
        files = [file for file in files if file.path not in dead]
        log = self._place.log
        return self._committed(files, log) if log and files else files

    @property
    def has_others(self) -> bool:
        """Whether Spark, given the folder, might read more than `files`."""
        visible = sum(not is_hidden(file.name) for file in self._all)
        return visible > len(self.files) or self._place.log is not None

    def _refuse_other_tables(self) -> None:
        log = self._place.log
        if log and log.kind != "streaming":
            raise InputError(f"{self._name}: netab cannot read the files of {log}; name it as a `table` of a catalog")
        for file in self._all:
            folder = file.path.rsplit("/", 1)[0]
            inner = Log(LOG_FOLDERS[file.name], folder) if file.name in LOG_FOLDERS else None
            if ".metadata.json" in file.name and folder.endswith("/metadata"):
                inner = Log("iceberg", folder.removesuffix("/metadata"))
            if inner and inner != log:
                raise InputError(f"{self._name}: {self._place.spec.place} holds {inner}, which is read only by itself")

    def _refuse_hidden_data(self, visible: list[FileInfo]) -> None:
        kinds = {format_of(file.path) for file in visible} or set(SUFFIXES.values())
        for file in self._all:
            like_data = file.name.startswith("_") and format_of(file.path) in kinds - {None}
            if file.size and is_hidden(file.name) and (file.path == self._path or like_data):
                raise InputError(
                    f"{self._name}: Spark skips {file.path}, whose name starts with {file.name[0]!r}; rename it"
                )

    def _committed(self, files: list[FileInfo], log: Log) -> list[FileInfo]:
        """Those that a streaming job's log lists, as Spark reads it. Their names are unique."""
        logged = self._place.spark.read.format("text").load(literal(log.root)).inputFiles()
        names = {unquote(path.rsplit("/", 1)[-1]) for path in logged}
        return [file for file in files if file.name in names]
