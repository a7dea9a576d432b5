"""Write docs/api.md from the docstrings: `python -m docs.build_api`."""

import ast
import dataclasses
import enum
import importlib
import inspect
import itertools
import re
import textwrap
from pathlib import Path

import mdmjax

MODULES = ["mdmjax", *(f"mdmjax.{name}" for name in mdmjax._APPLICATIONS)]


def _is_ours(value):
    return getattr(value, "__module__", "").startswith("mdmjax")


def public_objects():
    """The full name and the value of everything that users may import."""
    found = []
    for module in map(importlib.import_module, MODULES):
        names = getattr(module, "__all__", None) or [
            name for name, value in vars(module).items() if _is_ours(value) and not name.startswith("_")
        ]
        found += [(f"{module.__name__}.{name}", getattr(module, name)) for name in sorted(names)]
    return found


def _public_bases(cls):
    public = [value for _, value in public_objects() if inspect.isclass(value)]
    return [base for base in cls.__mro__[1:] if base in public]


def members(value):
    """A class's public methods and properties, without those that a public base class already lists."""
    if not inspect.isclass(value):
        return {}
    bases = _public_bases(value)
    names = {name for cls in value.__mro__ if _is_ours(cls) for name in vars(cls)}
    names = {name for name in names if not name.startswith("_") or name == "__call__"}
    names -= {*fields(value), *getattr(value, "__members__", ())}
    own = sorted(name for name in names if not any(hasattr(base, name) for base in bases))
    return {name: getattr(value, name) for name in own}


def fields(value):
    """A class's public fields, or an enumeration's values, each with its description if it has one."""
    if isinstance(value, enum.EnumType):
        return {f"{member.name} = {member.value}": member.message for member in value}
    if not inspect.isclass(value):
        return {}
    body = ast.parse(inspect.getsource(value)).body[0].body
    described = {
        field.target.id: inspect.cleandoc(following.value.value)
        for field, following in itertools.pairwise(body)
        if isinstance(field, ast.AnnAssign) and isinstance(following, ast.Expr)
    }
    declared = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
    names = [*declared, *getattr(value, "_fields", ())]
    return {name: described.get(name, "") for name in names if not name.startswith("_")}


def heading(name, value):
    """`name` with its parameters and their defaults, if users call it."""
    if isinstance(value, enum.EnumType) or inspect.isabstract(value) or not callable(value):
        return name
    if inspect.isclass(value) and issubclass(value, Exception):
        return name
    parameters = inspect.signature(value.__init__ if inspect.isclass(value) else value).parameters.values()
    if any(parameter.name.startswith("_") for parameter in parameters):
        return name
    plain = [p.replace(annotation=p.empty) for p in parameters if p.name not in ("self", "cls")]
    return name + " ".join(str(inspect.Signature(plain)).split())


def docstring(value):
    """Its own, or else the one that it inherits from a class of this package."""
    if inspect.isclass(value):
        return inspect.cleandoc(value.__doc__ or "")
    return inspect.getdoc(value) or "" if callable(value) or isinstance(value, property) else ""


def _markdown(text):
    """Turn sections such as `Args:` into lists."""

    def section(match):
        entries = re.split(r"\n(?=\S)", textwrap.dedent(match[2]).strip())
        items = (re.sub(r"^([\w*, ]+?): ", r"`\1`: ", " ".join(entry.split())) for entry in entries)
        return f"{match[1]}:\n\n" + "".join(f"- {item}\n" for item in items)

    pattern = r"^(Args|Attributes|Returns|Raises):\n((?: {4}.*\n?)+)"
    return re.sub(pattern, section, text, flags=re.MULTILINE).strip()


def _entry(name, value):
    parts = [f"### `{name}`"]
    if heading(name, value) != name:
        parts.append(f"`{heading(name.rpartition('.')[2], value)}`")
    parts.append(_markdown(docstring(value)))
    if inspect.isclass(value) and (bases := _public_bases(value)):
        parts.append(f"A subclass of `{bases[0].__name__}`.")
    notes = {field: text for field, text in fields(value).items() if text}
    notes |= {heading(key, member): docstring(member) for key, member in members(value).items()}
    items = []
    for key, text in notes.items():
        items.append(f"- `{key}`" + (f": {textwrap.indent(_markdown(text), '  ').lstrip()}" if text else ""))
    return [*parts, "\n".join(items)]


def reference():
    parts = ["# API reference", "Built from the docstrings by `python -m docs.build_api`."]
    for module, entries in itertools.groupby(public_objects(), lambda entry: entry[0].rpartition(".")[0]):
        parts += [f"## `{module}`", inspect.getdoc(importlib.import_module(module))]
        for name, value in entries:
            parts += _entry(name, value)
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(reference(), encoding="utf-8")
