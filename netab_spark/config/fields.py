"""The base model, limits and field types that the config's sections share."""

from __future__ import annotations

import datetime as dt
import re
import unicodedata
from typing import Annotated, Any
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from netab_spark.dates import parse_date
from netab_spark.errors import suggest

MAX_ARMS = 20
MAX_METRICS = 500
MAX_SEGMENT_COLUMNS = 20
MAX_DAYS = 1000
MAX_SERIES_BY_SEGMENTS = 4000
TRIGGERED, NEWCOMERS = "triggered", "newcomers"
"""The segments that grow by the day."""


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        data = cls._expand(data)
        if isinstance(data, dict):
            known = [field.alias or name for name, field in cls.model_fields.items()]
            for key in data:
                if key not in known:
                    raise ValueError(f"unknown key {key!r}. {suggest(str(key), known)}")
        return data

    @classmethod
    def _expand(cls, data: Any) -> Any:
        """Turn a section's short form into its long form."""
        return data


def _name(text: str) -> str:
    if text != text.strip() or any(unicodedata.category(char) in ("Cc", "Cs") for char in text):
        raise ValueError(f"the name {text!r} has a control character, or a space at one end")
    return text


def _zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"unknown time zone {name!r}. {suggest(name, available_timezones())}") from None
    return name


def _date(value: Any) -> Any:
    return value if isinstance(value, dt.date) else parse_date(str(value))


def _fraction(value: Any) -> Any:
    found = re.fullmatch(r"\s*(\d{1,9})\s*/\s*([1-9]\d{0,8})\s*", value) if isinstance(value, str) else None
    return int(found[1]) / int(found[2]) if found else value


Name = Annotated[str, Field(min_length=1, max_length=200), AfterValidator(_name)]
Text = Annotated[str, Field(min_length=1, max_length=10_000)]
Zone = Annotated[str, AfterValidator(_zone)]
Date = Annotated[dt.date, BeforeValidator(_date)]
Chance = Annotated[float, Field(gt=0, lt=1), BeforeValidator(_fraction, json_schema_input_type=float | str)]
Share = Annotated[float, Field(ge=0, le=1), BeforeValidator(_fraction, json_schema_input_type=float | str)]
Chances = Annotated[dict[Name, Chance], Field(min_length=2, max_length=MAX_ARMS)]
