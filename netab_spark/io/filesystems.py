"""Small file operations on whichever file system Spark would use for a path."""

from __future__ import annotations

import os
import re
import shutil
import uuid
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import pyarrow as pa
from pyspark.sql import SparkSession

from netab_spark.errors import SetupError
from netab_spark.spark.session import is_connect

# On these an upload appears whole or not at all, while a rename is a copy.
OBJECT_STORES = {"s3", "s3a", "s3n", "gs", "oss", "obs", "cos", "cosn", "oci", "swift", "wasb", "wasbs"}
USE_A_CATALOG = "Use a catalog, a path with `format: delta` or `iceberg`, or a folder that client and server share."


class FileInfo(NamedTuple):
    path: str
    size: int
    stamp: str
    """Changes whenever the file does."""

    @property
    def name(self) -> str:
        return self.path.rsplit("/", 1)[-1]


def literal(path: str) -> str:
    """The path as Spark's readers need it: they would take `[1]` or `*` for a pattern."""
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", path)


def in_arrow_memory(content: bytes) -> pa.BufferReader:
    """A file for Arrow's readers. Their threads can outlive a read, and one that lets go of a Python object while
    the interpreter exits aborts the process. So they get a copy that Python does not own."""
    sink = pa.BufferOutputStream()
    sink.write(content)
    return pa.BufferReader(sink.getvalue())


def is_hidden(name: str) -> bool:
    """Whether Spark skips a file or folder of this name."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name) or name.endswith("._COPYING_")


class Files:
    """The local file system; `files_for` gives the right kind for a path."""

    def _local(self, path: str) -> Path:
        return Path(re.sub("^file:(//)?", "", path))

    def exists(self, path: str) -> bool:
        return self._local(path).exists()

    def is_folder(self, path: str) -> bool:
        return self._local(path).is_dir()

    def children(self, path: str) -> list[str]:
        return sorted(os.listdir(self._local(path))) if self.is_folder(path) else []

    def walk(self, path: str, *, hidden: bool = False) -> Iterator[FileInfo]:
        """The file itself, or the data files below a folder, in order.

        With `hidden`, also the files that Spark skips, and the folders that it skips as if they were empty files.
        """
        local = self._local(path)
        if local.is_dir():
            for name in self.children(path):
                child = f"{path.rstrip('/')}/{name}"
                if not is_hidden(name) or (hidden and name[0] == "_" and (local / name).is_file()):
                    yield from self.walk(child, hidden=hidden)
                elif hidden:
                    yield FileInfo(child, 0, "")
        elif local.exists():
            stat = local.stat()
            yield FileInfo(path, stat.st_size, f"{stat.st_mtime_ns}/{stat.st_ctime_ns}")

    def read(self, path: str, limit: int = -1, offset: int = 0) -> bytes:
        with self._local(path).open("rb") as file:
            file.seek(offset)
            return file.read(limit)

    def put(self, path: str, data: bytes) -> None:
        """Readers see the old content or the new, whole."""
        target = self._local(path)
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
        try:
            with draft.open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            self.move(str(draft), path)
        finally:
            draft.unlink(missing_ok=True)

    def move(self, source: str, path: str) -> None:
        """A file replaces any file at `path`; a folder needs `path` to be free."""
        target = self._local(path)
        target.parent.mkdir(parents=True, exist_ok=True)
        # Hadoop would check the new content against the old checksum file.
        target.with_name(f".{target.name}.crc").unlink(missing_ok=True)
        os.replace(self._local(source), target)

    def delete(self, path: str) -> None:
        if self._local(path).is_dir():
            shutil.rmtree(self._local(path), ignore_errors=True)
        else:
            self._local(path).unlink(missing_ok=True)
            self._local(path).with_name(f".{self._local(path).name}.crc").unlink(missing_ok=True)


class _HadoopFiles(Files):
    def __init__(self, spark: Any, path: str) -> None:
        self._jvm = spark._jvm
        self._api = spark._jvm.org.apache.hadoop.fs
        self._conf = spark._jsparkSession.sessionState().newHadoopConf()
        self._root = self._api.Path(path)
        self._fs = self._root.getFileSystem(self._conf)

    def exists(self, path: str) -> bool:
        return bool(self._fs.exists(self._api.Path(path)))

    def is_folder(self, path: str) -> bool:
        return bool(self._fs.isDirectory(self._api.Path(path)))

    def children(self, path: str) -> list[str]:
        if not self.is_folder(path):
            return []
        return sorted(status.getPath().getName() for status in self._fs.listStatus(self._api.Path(path)))

    def walk(self, path: str, *, hidden: bool = False) -> Iterator[FileInfo]:
        if self.exists(path):
            yield from self._walk(path, self._fs.getFileStatus(self._api.Path(path)), hidden)

    def _walk(self, path: str, status: Any, hidden: bool) -> Iterator[FileInfo]:
        if not status.isDirectory():
            yield FileInfo(path, status.getLen(), self._stamp(status))
            return
        children = {child.getPath().getName(): child for child in self._fs.listStatus(self._api.Path(path))}
        for name in sorted(children):
            child = f"{path.rstrip('/')}/{name}"
            if not is_hidden(name) or (hidden and name[0] == "_" and children[name].isFile()):
                yield from self._walk(child, children[name], hidden)
            elif hidden:
                yield FileInfo(child, 0, "")

    def _stamp(self, status: Any) -> str:
        """An object store's times are whole seconds, so its tag of the content is used too."""
        time = str(status.getModificationTime())
        return f"{time}/{status.getEtag()}" if self._has_etags else time

    @cached_property
    def _has_etags(self) -> bool:
        return self._can("fs.capability.etags.available")

    @cached_property
    def _uploads_whole(self) -> bool:
        return self._fs.getUri().getScheme() in OBJECT_STORES or self._can("fs.capability.outputstream.abortable")

    def _can(self, capability: str) -> bool:
        return bool(self._fs.hasPathCapability(self._root, capability))

    def read(self, path: str, limit: int = -1, offset: int = 0) -> bytes:
        stream = self._fs.open(self._api.Path(path))
        try:
            if offset:
                stream.seek(offset)
            commons = self._jvm.org.apache.commons.io
            return bytes(commons.IOUtils.toByteArray(commons.input.BoundedInputStream(stream, limit)))
        finally:
            stream.close()

    def put(self, path: str, data: bytes) -> None:
        direct = self._uploads_whole
        draft = path if direct else f"{path.rsplit('/', 1)[0]}/.{uuid.uuid4().hex}.tmp"
        stream = self._fs.create(self._api.Path(draft), True)
        stream.write(data)
        stream.close()
        if not direct:
            self.move(draft, path)

    def move(self, source: str, path: str) -> None:
        origin, target = (self._fs.makeQualified(self._api.Path(each)) for each in (source, path))
        self._fs.mkdirs(target.getParent())
        if not self._fs.exists(target) and self._fs.rename(origin, target):
            return
        if self._uploads_whole:
            # A rename over an object would delete it first.
            self._api.FileUtil.copy(self._fs, origin, self._fs, target, True, True, self._conf)
            return
        # Only FileContext can rename over an existing file in one step.
        options = self._jvm.java.lang.reflect.Array.newInstance(self._api.Options.Rename.OVERWRITE.getClass(), 1)
        options[0] = self._api.Options.Rename.OVERWRITE
        self._api.FileContext.getFileContext(target.toUri(), self._conf).rename(origin, target, options)

    def delete(self, path: str) -> None:
        self._fs.delete(self._api.Path(path), True)


def is_reachable(spark: SparkSession, path: str) -> bool:
    """Spark Connect gives no access to Spark's file systems, so a client has only its own disk."""
    return not is_connect(spark) or path.startswith(("file:", "/"))


def files_for(spark: SparkSession, path: str, key: str = "path") -> Files:
    """`key` is the setting that an error should name."""
    if not is_reachable(spark, path):
        raise SetupError(f"{key}: Spark Connect gives no access to {path}. {USE_A_CATALOG}")
    if path.startswith("file:") or is_connect(spark):
        return Files()
    files = _HadoopFiles(spark, path)
    return Files() if files._fs.getUri().getScheme() == "file" else files


def is_local(spark: SparkSession, path: str) -> bool:
    """Whether the path is on this machine's own file system."""
    return is_reachable(spark, path) and not isinstance(files_for(spark, path), _HadoopFiles)


def stamps(spark: SparkSession, paths: Sequence[str]) -> dict[str, FileInfo]:
    """Those of Spark's paths that are files, and the files beside them. Under Connect, the server looks."""
    folders = sorted({path.rsplit("/", 1)[0] for path in paths})
    if not is_connect(spark):
        return {file.path: file for folder in folders for file in files_for(spark, folder).walk(folder, hidden=True)}
    if not folders:
        return {}
    listing = spark.read.format("binaryFile").option("recursiveFileLookup", True).load(list(map(literal, folders)))
    rows = listing.selectExpr("path", "length", "string(unix_millis(modificationTime))").collect()
    return {path: FileInfo(path, size, time) for listed, size, time in rows for path in (listed, unquote(listed))}
