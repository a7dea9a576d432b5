"""What a log's statuses say of a visit."""

import enum
import functools
import re

from ..headings import heading_key
from ..text import folded

ATTENDED_KEYS, ABSENT_KEYS = "attended showed showedup came seen", "noshow dna missed didnotattend"


class Status(enum.Enum):
    SEEN = (
        "(patient )?seen|attended( on time| late)?|arrived|completed?|fulfilled|finished|done|"
        "checked ?out|closed|discharged|kept|show(ed( up)?)?|came|departed|visited|treated|billed|present"
    )
    NO_SHOW = r"(patient )?(no ?show.*|dna|ns|fta|did not (attend|show|come).*|failed to attend|missed)"
    NOT_HELD = (
        ".*cancel.*|.*rescheduled|moved|bumped|deleted|void(ed)?|(entered in )?error|left without.*|lwbs|"
        "walked out|booked|scheduled|confirmed|proposed|pending|planned|waitlist|checked ?in|in progress"
    )
    UNKNOWN = ".*"


_YES, _NO = ("yes", "y", "true", "1", "x"), ("no", "n", "false", "0")


@functools.lru_cache(maxsize=1024)
def status_of(text: str, heading: str, seen: tuple[str, ...], no_show: tuple[str, ...]) -> Status:
    """The user's own words come first. Yes and no take their meaning from the heading."""
    words = folded(text)
    for status, own in ((Status.SEEN, seen), (Status.NO_SHOW, no_show)):
        if words in map(folded, own):
            return status
    if words in _YES + _NO and (key := heading_key(heading)) in f"{ATTENDED_KEYS} {ABSENT_KEYS}".split():
        return Status.SEEN if (words in _YES) == (key in ATTENDED_KEYS.split()) else Status.NO_SHOW
    words = re.sub(r"[\W_]+", " ", words).strip()
    return next(status for status in Status if re.fullmatch(status.value, words))
