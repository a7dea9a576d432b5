"""The named fields of one XML element or one XER row, with errors that say where they stand."""

import re
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple
from xml.etree.ElementTree import Element

from ..text import plain

_NUMBER = re.compile(r"[+-]?[0-9]{1,15}([.,][0-9]*)?([eE]-[0-9]{1,2})?")


class Record(NamedTuple):
    fields: dict[str, str | None]
    place: str

    @classmethod
    def of(cls, element: Element, place: str, named_by: str = "") -> "Record":
        fields = {child.tag.rpartition("}")[2]: child.text for child in element}
        return cls(fields, f"{place} {plain(fields.get(named_by) or '')}".strip())

    def error(self, name: str, expected: str) -> ValueError:
        return ValueError(f"{self.place}: {name} is {self.text(name)[:40]!r}, but it must be {expected}.")

    def text(self, name: str) -> str:
        text = self.fields.get(name)
        return plain(text) if text else ""

    def flag(self, name: str) -> bool:
        return self.text(name) in ("1", "true", "Y")

    def number(self, name: str, default: float, *, signed: bool = False) -> float:
        text = self.text(name)
        if not text:
            return default
        if not _NUMBER.fullmatch(text) or (text[0] == "-" and not signed):
            raise self.error(name, "a number" if signed else "a number, 0 or more")
        return float(text.replace(",", "."))

    def choice(self, name: str, meanings: Sequence[str], default: int) -> str:
        """The meaning of a code that counts from 0. A negative code is none."""
        code = self.number(name, default, signed=True)
        if code >= len(meanings):
            raise self.error(name, f"a code from 0 to {len(meanings) - 1}")
        return meanings[int(code) if code >= 0 else default]

    def moment(self, name: str) -> datetime | None:
        text = self.text(name)
        try:
            return datetime.fromisoformat(text).replace(tzinfo=None) if text not in ("", "NA") else None
        except ValueError:
            raise self.error(name, "a date such as 2026-03-31 08:00") from None
