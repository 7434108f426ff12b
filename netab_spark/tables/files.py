"""Small file operations on whichever file system Spark would use for a path."""

from __future__ import annotations

import io
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

from pyspark.sql import SparkSession

from netab_spark.errors import SetupError
from netab_spark.session import is_connect

# On these an upload appears whole or not at all, while a rename is a copy.
OBJECT_STORES = {"s3", "s3a", "s3n", "gs", "oss", "cos", "wasb", "wasbs"}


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


def is_hidden(name: str) -> bool:
    """Whether Spark skips a file or folder of this name."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name) or name.endswith("._COPYING_")


class Files:
    """The local file system; `files_for` gives the right kind for a path."""

    def _local(self, path: str) -> Path:
        return Path(re.sub("^file:(//)?", "", path))

    def exists(self, path: str) -> bool:
        return self._local(path).exists()

    def children(self, path: str) -> list[str]:
        return sorted(os.listdir(self._local(path))) if self._local(path).is_dir() else []

    def walk(self, path: str, *, hidden_files: bool = False) -> Iterator[FileInfo]:
        """The file itself, or the data files below a folder, in order."""
        local = self._local(path)
        if local.is_dir():
            for name in self.children(path):
                if not is_hidden(name) or (hidden_files and name[0] == "_" and (local / name).is_file()):
                    yield from self.walk(f"{path.rstrip('/')}/{name}", hidden_files=hidden_files)
        elif local.exists():
            stat = local.stat()
            yield FileInfo(path, stat.st_size, f"{stat.st_mtime_ns}/{stat.st_ctime_ns}")

    def read(self, path: str, limit: int = -1) -> bytes:
        with self._local(path).open("rb") as file:
            return file.read(limit)

    def open(self, file: FileInfo) -> IO[bytes]:
        return self._local(file.path).open("rb")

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


class _HadoopFiles(Files):
    def __init__(self, spark: Any, path: str) -> None:
        self._jvm = spark._jvm
        self._api = spark._jvm.org.apache.hadoop.fs
        self._conf = spark._jsparkSession.sessionState().newHadoopConf()
        self._fs = self._api.Path(path).getFileSystem(self._conf)

    def exists(self, path: str) -> bool:
        return bool(self._fs.exists(self._api.Path(path)))

    def children(self, path: str) -> list[str]:
        if not self._fs.isDirectory(self._api.Path(path)):
            return []
        return sorted(status.getPath().getName() for status in self._fs.listStatus(self._api.Path(path)))

    def walk(self, path: str, *, hidden_files: bool = False) -> Iterator[FileInfo]:
        if self.exists(path):
            yield from self._walk(path, self._fs.getFileStatus(self._api.Path(path)), hidden_files)

    def _walk(self, path: str, status: Any, hidden_files: bool) -> Iterator[FileInfo]:
        if not status.isDirectory():
            yield FileInfo(path, status.getLen(), str(status.getModificationTime()))
            return
        children = {child.getPath().getName(): child for child in self._fs.listStatus(self._api.Path(path))}
        for name in sorted(children):
            if not is_hidden(name) or (hidden_files and name[0] == "_" and children[name].isFile()):
                yield from self._walk(f"{path.rstrip('/')}/{name}", children[name], hidden_files)

    def read(self, path: str, limit: int = -1, offset: int = 0) -> bytes:
        stream = self._fs.open(self._api.Path(path))
        try:
            if offset:
                stream.seek(offset)
            commons = self._jvm.org.apache.commons.io
            return bytes(commons.IOUtils.toByteArray(commons.input.BoundedInputStream(stream, limit)))
        finally:
            stream.close()

    def open(self, file: FileInfo) -> IO[bytes]:
        return io.BufferedReader(_Ranges(self, file))

    def put(self, path: str, data: bytes) -> None:
        direct = self._fs.getUri().getScheme() in OBJECT_STORES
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
        # Only FileContext can rename over an existing file in one step.
        options = self._jvm.java.lang.reflect.Array.newInstance(self._api.Options.Rename.OVERWRITE.getClass(), 1)
        options[0] = self._api.Options.Rename.OVERWRITE
        self._api.FileContext.getFileContext(target.toUri(), self._conf).rename(origin, target, options)

    def delete(self, path: str) -> None:
        self._fs.delete(self._api.Path(path), True)


class _Ranges(io.RawIOBase):
    """A remote file of which only the parts that are read are fetched."""

    def __init__(self, system: _HadoopFiles, file: FileInfo) -> None:
        self._system, self._file, self._position = system, file, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._file.size}[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        data = (
            self._system.read(self._file.path, len(buffer), self._position) if self._position < self._file.size else b""
        )
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


def files_for(spark: SparkSession, path: str) -> Files:
    if path.startswith("file:"):
        return Files()
    if is_connect(spark):
        if path.startswith("/"):
            return Files()
        raise SetupError(
            f"{path}: Spark Connect gives no access to Spark's file systems. "
            "Use a folder that client and server share, or pass DataFrames to netab_spark.score."
        )
    files = _HadoopFiles(spark, path)
    return Files() if files._fs.getUri().getScheme() == "file" else files
