"""Public names keep working. After adding one, run `python -m tests.project.test_public_names`."""

from pathlib import Path

from docs.build_api import fields, heading, members, public_objects

PINNED = Path(__file__).with_name("public_names.txt")


def surface():
    lines = []
    for name, value in public_objects():
        lines.append(heading(name, value))
        lines += sorted(f"{name}.{field}" for field in fields(value))
        lines += sorted(heading(f"{name}.{key}", member) for key, member in members(value).items())
    return lines


def test_no_public_name_or_signature_has_changed():
    assert sorted(set(PINNED.read_text().splitlines()) - set(surface())) == [], "these are a promise to users"


def test_every_public_name_is_pinned():
    assert sorted(set(surface()) - set(PINNED.read_text().splitlines())) == [], __doc__


if __name__ == "__main__":
    PINNED.write_text("\n".join(surface()) + "\n")
