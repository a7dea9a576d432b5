"""Small inputs for the commands, and readers of what they write."""

import csv
from html.parser import HTMLParser
from pathlib import Path

# Two equal activities side by side, each with density 2 (1 - t / 6) / 6 on [0, 6], between two milestones.
TWINS = """id;name;predecessors;optimistic;most_likely;pessimistic
1;Start;;0;0;0
2;Béton;1;0;0;6
3;Steel;1;0;0;6
4;End;2FS+1,5, 3FS+1,5;0;0;0
"""
VISITS = "Day,Ana,Ben\n1,10,5\n2,20,15\n3,10,\n4,20,\n"
# A new patient takes 10 or 30 minutes, and a review always 10.
LOG = "Date,Visit type,Minutes\n2026-03-02,New,10\n2026-03-02,Review,10\n2026-03-03,New,30\n"
SESSION = ("--day", "New, Review", "--start", "8:00", "--end", "8:30")
NAME = "=1+1 <script>alert(1)</script> &amp; </svg>"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.texts = [], set(), []
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes |= set(dict(attributes))

    def handle_data(self, data):
        self.texts.append(data)


def rows_of(path):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8-sig").splitlines()))
