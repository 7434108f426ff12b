"""Loads a config: shared defaults, then the file, then overrides."""

from __future__ import annotations

import copy
import datetime as dt
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from netab_spark.config.model import Config
from netab_spark.config.yaml_text import MAX_BYTES, parse_yaml
from netab_spark.errors import ConfigError, suggest

ConfigLike = Config | Mapping[str, Any] | str | os.PathLike[str]
MAX_DEFAULTS = 5


def load_config(source: ConfigLike, *, overrides: Sequence[str] = (), needs_dates: bool = True) -> Config:
    """Read a YAML file or a mapping. Each override is `dotted.key=value`. Without `needs_dates`, it may lack a name
    and a start."""
    if isinstance(source, Config):
        if not overrides:
            return source
        source = source.model_dump(mode="json", by_alias=True, exclude_defaults=True, exclude={"defaults"})
    if isinstance(source, Mapping):
        origin, folder, data = "config", Path.cwd(), _with_named_arms(copy.deepcopy(dict(source)))
    else:
        origin, folder, data = str(source), Path(source).absolute().parent, _read(Path(source))
    data = _with_defaults(data, folder, MAX_DEFAULTS)
    for override in overrides:
        _override(data, override)
    _anchor_paths(data, folder)
    if not needs_dates:
        data = {"experiment": "analysis", "start_date": data.get("end_date") or dt.date.today()} | data
    if isinstance(data.get("metrics"), dict):
        data["metrics"] = {name: metric for name, metric in data["metrics"].items() if metric is not None}
    try:
        return Config.model_validate(data)
    except ValidationError as error:
        raise ConfigError(f"{origin}: " + "\n  ".join(_problems(error))) from None


def find_configs(paths: Sequence[str]) -> list[Path]:
    """Files as they are; in a folder, every YAML file but `defaults.yaml` and those that start with `_`."""
    found: list[Path] = []
    for path in map(Path, paths):
        files = [path]
        if path.is_dir():
            files = sorted(file for file in path.iterdir() if file.suffix.lower() in (".yaml", ".yml"))
            files = [file for file in files if file.name[0] not in "_." and file.stem != "defaults"]
            if not files:
                raise ConfigError(f"{path}: the folder has no .yaml configs")
        found += files
    return list({file.resolve(): file for file in found}.values())


def anchor(path: str, folder: Path) -> str:
    """A relative path is a local file. Anything else is left to Spark's file systems."""
    if re.match(r"[A-Za-z][A-Za-z0-9+.-]+:/|/", path):
        return path
    return "file://" + os.path.normpath(folder / os.path.expanduser(path))


def arm_name(variant: object) -> str:
    """As a table's cell is read."""
    return str(variant).lower() if isinstance(variant, bool) else str(variant)


def _with_named_arms(data: dict[str, Any]) -> dict[str, Any]:
    """In Python, arms are often 0 and 1, or False and True."""
    if isinstance(data.get("arms"), Mapping):
        data["arms"] = {arm_name(arm): chance for arm, chance in data["arms"].items()}
    return data | ({"control": arm_name(data["control"])} if isinstance(data.get("control"), int | float) else {})


def _read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = parse_yaml(file.read(MAX_BYTES + 1), str(path))
    except OSError as error:
        raise ConfigError(f"{path}: cannot read the config: {error.strerror}") from None
    if not isinstance(data, dict):
        raise ConfigError(f"{path}: a config is a mapping of keys such as `experiment`")
    return data


def _with_defaults(data: dict[str, Any], folder: Path, depth: int) -> dict[str, Any]:
    _anchor_paths(data, folder)
    if not isinstance(data.get("defaults"), str):
        return data
    if depth == 0:
        raise ConfigError(f"defaults: more than {MAX_DEFAULTS} files refer to one another; is there a loop?")
    path = folder / data["defaults"]
    return dict(_merge(_with_defaults(_read(path), path.parent, depth - 1), data, ()))


def _merge(base: Any, over: Any, keys: tuple[str, ...]) -> Any:
    whole = keys in (("arms",), ("output",)) or (keys[:1] == ("tables",) and len(keys) == 2 + (keys[1:2] == ("facts",)))
    if whole or not (isinstance(base, dict) and isinstance(over, dict)):
        return over
    return base | {key: _merge(base.get(key), value, (*keys, key)) for key, value in over.items()}


def _anchor_paths(data: dict[str, Any], folder: Path) -> None:
    tables = data.get("tables")
    facts = tables.get("facts") if isinstance(tables, dict) else None
    places = [(data, "output")]
    for specs in (each for each in (tables, facts) if isinstance(each, dict)):
        places += [(specs, name) for name in specs if specs is facts or name != "facts"]
    for parent, key in places:
        if isinstance(parent.get(key), str | os.PathLike):
            parent[key] = {"path": parent[key]}
    expectations = data.get("expectations")
    suites = [(each, "suite") for each in expectations] if isinstance(expectations, list) else []
    for spec, key in [(data, "store"), *suites, *((parent.get(key), "path") for parent, key in places)]:
        if isinstance(spec, dict) and isinstance(spec.get(key), str | os.PathLike) and spec[key]:
            spec[key] = anchor(os.fspath(spec[key]), folder)


def _override(data: dict[str, Any], override: str) -> None:
    path, equals, text = override.partition("=")
    if not equals or not path:
        raise ConfigError(f"--set {override!r}: write KEY=VALUE, such as network.hops=2")
    node = data
    while path not in node and "." in path:
        # A metric's name may have dots of its own, so an existing key wins over the first dot.
        key = max((key for key in node if path.startswith(f"{key}.")), key=len, default=path.split(".")[0])
        # A copy, because YAML aliases may share this mapping with another key.
        node[key] = dict(node[key]) if isinstance(node.get(key), dict) else {}
        node, path = node[key], path[len(key) + 1 :]
    node[path] = parse_yaml(text.encode(), f"--set {override!r}")


def _problems(error: ValidationError) -> list[str]:
    problems = []
    for item in error.errors()[:10]:
        # Pydantic puts the members of a union, such as `function-after[...]`, among the keys.
        keys = [str(key) for key in item["loc"] if not re.fullmatch(r".*\[.*\]|constrained-str|float", str(key))]
        message = item["msg"].removeprefix("Value error, ")
        if item["type"] == "literal_error":
            choices = re.findall("'(.*?)'", item["ctx"]["expected"])
            message = f"{item['input']!r} is not valid here. {suggest(str(item['input']), choices)}"
        elif item["type"] != "value_error" and isinstance(item["input"], str | float | int):
            message += f", not {str(item['input'])[:80]!r}"
        problems.append(f"{'.'.join(keys)}: {message}" if keys else message)
    return list(dict.fromkeys(problems))
