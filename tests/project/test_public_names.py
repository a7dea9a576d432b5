"""Public names keep working. After adding one, run `python -m tests.project.test_public_names`."""

import ast
from pathlib import Path

import pytest

from docs.build_api import fields, heading, members, public_objects

PINNED = Path(__file__).with_name("public_names.txt")


def surface():
    lines = []
    for name, value in public_objects():
        lines.append(heading(name, value))
        lines += sorted(f"{name}.{field}" for field in fields(value))
        lines += sorted(heading(f"{name}.{key}", member) for key, member in members(value).items())
    return lines


def name_of(line):
    return line.partition("(")[0]


def parameters(line):
    """The positional parameters and the keyword-only ones, with defaults, and which stars are present."""
    given = ast.parse(f"def f({line.partition('(')[2]}: ...").body[0].args
    names = [(f"{p.arg}/" if p in given.posonlyargs else p.arg) for p in given.posonlyargs + given.args]
    defaults = [None] * (len(names) - len(given.defaults)) + list(map(ast.unparse, given.defaults))
    keywords = {p.arg: d and ast.unparse(d) for p, d in zip(given.kwonlyargs, given.kw_defaults, strict=True)}
    stars = {star for star in ("vararg", "kwarg") if getattr(given, star)}
    return list(zip(names, defaults, strict=True)), keywords, stars


def keeps(promised, present):
    """Whether every use of `promised` means the same under `present`, which may add optional parameters."""
    if "(" not in promised or "(" not in present:
        return promised == name_of(present)
    (old, old_keywords, old_stars), (new, new_keywords, new_stars) = parameters(promised), parameters(present)
    in_order = [name for name, _ in new[: len(old)]] == [name for name, _ in old]
    before, after = dict(old) | old_keywords, dict(new) | new_keywords
    return (
        in_order
        and old_stars <= new_stars
        and not ("vararg" in old_stars and len(new) > len(old))
        and all(name in after and default in (None, after[name]) for name, default in before.items())
        and all(default is not None for name, default in after.items() if name not in before)
    )


def extended(pinned, present):
    """The pinned lines and the present ones. No promise is ever taken back."""
    return sorted({*pinned, *present})


def test_no_public_name_or_signature_has_changed():
    present = {name_of(line): line for line in surface()}
    pinned = PINNED.read_text().splitlines()
    broken = [line for line in pinned if not keeps(line, present.get(name_of(line), ""))]
    assert broken == [], "these are a promise to users"


def test_every_public_name_is_pinned():
    pinned = set(map(name_of, PINNED.read_text().splitlines()))
    assert [line for line in surface() if name_of(line) not in pinned] == [], __doc__


@pytest.mark.parametrize(
    ("present", "kept"),
    [
        ("f(a, b=1, *, c=2)", True),
        ("f(a, b=1, *, d=None, c=2)", True),
        ("f(a=0, b=1, d=None, c=2)", True),
        ("f(a, b=1, *, c=2, d)", False),
        ("f(a, d=None, b=1, *, c=2)", False),
        ("f(a, *, b=1, c=2)", False),
        ("f(a, /, b=1, *, c=2)", False),
        ("f(a, b=3, *, c=2)", False),
        ("f(a, b, *, c=2)", False),
        ("f(a, b=1)", False),
        ("f", False),
        ("", False),
    ],
)
def test_a_signature_may_gain_optional_parameters_and_nothing_else(present, kept):
    assert keeps("f(a, b=1, *, c=2)", present) == kept


def test_updating_the_list_only_adds():
    assert extended(["f(a)", "gone"], ["f(b)", "new"]) == ["f(a)", "f(b)", "gone", "new"]


if __name__ == "__main__":
    PINNED.write_text("\n".join(extended(PINNED.read_text().splitlines(), surface())) + "\n")
