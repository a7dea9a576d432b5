"""The names, keywords and flags that the manual's prose shows exist. test_docs.py runs its code blocks."""

import inspect
import re
import shlex

import pytest

import mdmjax
from docs.build_api import fields, members, public_objects
from mdmjax._cli._arguments import parser
from tests.conftest import ROOT

PAGES = [ROOT / "README.md", *sorted(set(ROOT.glob("docs/*.md")) - {ROOT / "docs" / "api.md"})]
_COMMAND = re.compile(
    r"^\s*(?:\$ )?(?:python -m mdmjax|mdmjax|\./run) ((?:project|appointments) .*)", re.MULTILINE
)


def public_names():
    """Each way to write a public name, such as `mdm.risk.cvar`, `risk.cvar` and `cvar`, with its meanings."""
    found = {}
    for name, value in public_objects():
        own = {f"{name}.{field.split()[0]}": None for field in fields(value)}
        own |= {f"{name}.{key}": member for key, member in members(value).items()}
        for path, target in ({name: value} | own).items():
            parts = path.split(".")
            for spelling in [
                "mdm" + path.removeprefix("mdmjax"),
                *(".".join(parts[k:]) for k in range(len(parts))),
            ]:
                found.setdefault(spelling, []).append(target)
    return found


NAMES = public_names()
_MODULES = {f"{root}{name}" for name in mdmjax._APPLICATIONS for root in ("", "mdm.", "mdmjax.")}


def keywords_of(targets):
    """With "**" for one that passes any keyword on."""
    signatures = [inspect.signature(target) for target in targets if inspect.isroutine(target)]
    signatures += [inspect.signature(target.__init__) for target in targets if inspect.isclass(target)]
    return {
        "**" if p.kind == p.VAR_KEYWORD else p.name for one in signatures for p in one.parameters.values()
    }


ANY_KEYWORD = keywords_of([target for targets in NAMES.values() for target in targets])


def flags():
    (commands,) = (action.choices for action in parser()._actions if action.choices)
    return {
        flag for one in (parser(), *commands.values()) for flag in re.findall(r"--[\w-]+", one.format_help())
    }


def exists(name):
    owner, _, last = name.rpartition(".")
    return name in NAMES or name in _MODULES or any(hasattr(target, last) for target in NAMES.get(owner, ()))


def unknown_in(text):
    """What the code spans of a page attribute to the package, though it has no such thing."""
    spans = re.findall(r"`([^`]+)`", re.sub(r"```.*?```", "", text, flags=re.DOTALL))
    roots, known_flags = {"mdm", "mdmjax", *_MODULES, *(name for name in NAMES if name[0].isupper())}, flags()
    for script in re.findall(r"python -m (benchmarks\.\w+)", text):
        path = ROOT / script.replace(".", "/")
        for source in [*path.parent.glob(f"{path.name}.py"), *path.glob("*.py")]:
            known_flags |= set(re.findall(r'"(--[\w-]+)"', source.read_text(encoding="utf-8")))
    for span in spans:
        for name in re.findall(r"(?<![\w./-])\w+(?:\.\w+)+", span):
            is_file = re.search(r"\.(md|py|ipynb|csv|json|html)$", name)
            if name.split(".")[0] in roots and not is_file and not exists(name):
                yield name
        if call := re.match(r"([\w.]+)\((.*)\)$", span):
            allowed = keywords_of(
                [*NAMES.get(call[1], ()), *NAMES.get(f"{call[1].capitalize()}.__call__", ())]
            )
            allowed = ANY_KEYWORD if "**" in allowed else allowed
            outer = re.sub(r"\([^()]*\)|\"[^\"]*\"", "", call[2])
            yield from (
                f"{call[1]}({key}=)"
                for key in re.findall(r"(\w+)=(?!=)", outer)
                if allowed and key not in allowed
            )
        elif (key := re.match(r"([a-z_]+)=(?![=\d])", span)) and key[1] not in ANY_KEYWORD:
            yield f"{key[1]}="
        if span.startswith(("--", "mdmjax ")):
            yield from (flag for flag in re.findall(r"--[\w-]+", span) if flag not in known_flags)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_name_keyword_and_flag_of_a_page_exists_and_its_commands_parse(page):
    text = page.read_text(encoding="utf-8")
    assert list(unknown_in(text)) == []
    for command in _COMMAND.findall(text.replace("\\\n", " ")):
        parser().parse_args(shlex.split(command, comments=True))


def test_every_flag_is_in_the_manual():
    shown = {flag for page in PAGES for flag in re.findall(r"--[\w-]+", page.read_text(encoding="utf-8"))}
    assert flags() - shown <= {"--help"}


@pytest.mark.parametrize(
    ("right", "wrong", "named"),
    [
        ("mdm.solve", "mdm.resolve", "mdm.resolve"),
        ("risk.cvar(c, X, 0.9)", "risk.var(c, X, 0.9)", "risk.var"),
        ("Solution.lower", "Solution.floor", "Solution.floor"),
        ("bound(c, X, eps=0.1)", "bound(c, X, budget=1)", "bound(budget=)"),
        ("warm_start=", "hot_start=", "hot_start="),
        ("--top N", "--bottom N", "--bottom"),
    ],
)
def test_a_slip_is_noticed(right, wrong, named):
    assert list(unknown_in(f"Use `{right}`, not `{wrong}`.")) == [named]
