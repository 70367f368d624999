"""What help(), an editor and a type checker see. Each test's id begins with its module, so -k picks a package."""

import ast
import dataclasses
import doctest
import inspect
import re
import subprocess
import sys
import typing
from collections import defaultdict
from functools import cached_property

import pytest

import compartments
from tests.support import ROOT

LIBRARY_MEMBERS = {"_asdict", "_fields", "_make", "_replace", "_print"}  # of named tuples, and of SymPy's printers


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("compartments.")


def function_of(member):
    if isinstance(member, property):
        return member.fget
    if isinstance(member, cached_property):
        return member.func
    return getattr(member, "__func__", member)


def public_interface():
    """Each exported class and function, and each public member that the package defines, by its full name."""
    found = {}
    for thing in (getattr(compartments, name) for name in compartments.__all__):
        if inspect.isclass(thing) or inspect.isfunction(thing):
            found[f"{thing.__module__}.{thing.__name__}"] = thing, None
        for name in dir(thing) if inspect.isclass(thing) else ():
            member = inspect.getattr_static(thing, name)
            function = function_of(member)
            if (name == "__getitem__" or name[0] != "_") and inspect.isfunction(function) and is_ours(function):
                owner = next(base for base in thing.__mro__ if name in vars(base))
                found[f"{owner.__module__}.{owner.__name__}.{name}"] = member, getattr(owner, name)
    return {name.removeprefix("compartments."): pair for name, pair in found.items()}


INTERFACE = public_interface()


def docstring(name):
    thing, inherited = INTERFACE[name]
    if inspect.isclass(thing):
        own = vars(thing).get("__doc__") or ""
        return "" if own.startswith(f"{thing.__name__}(") else inspect.cleandoc(own)  # a dataclass makes one up
    return inspect.getdoc(function_of(thing)) or inspect.getdoc(inherited) or ""


def sections(text):
    """The sections of a NumPy-style docstring, by heading."""
    parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", text, flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def entries(section):
    """The names that a Parameters or Attributes section describes."""
    heads = (line.split(":")[0] for line in section.splitlines() if line[:1].strip())
    return {name for head in heads for name in re.findall(r"\w+", head)}


def called(name):
    """The function that runs when a user calls it. A class that lists only Attributes is not for users to construct."""
    thing, _ = INTERFACE[name]
    if not inspect.isclass(thing):
        return function_of(thing)
    headings = sections(docstring(name))
    if inspect.isabstract(thing) or ("Attributes" in headings and "Parameters" not in headings):
        return None
    made = (vars(base).get(method) for base in thing.__mro__ if is_ours(base) for method in ("__new__", "__init__"))
    return next((function_of(constructor) for constructor in made if constructor), None)


def parameters(function):
    return [name for name in inspect.signature(function).parameters if name not in ("self", "cls")] if function else []


def public_fields(thing):
    is_record = inspect.isclass(thing) and dataclasses.is_dataclass(thing)
    return [field.name for field in dataclasses.fields(thing) if field.name[0] != "_"] if is_record else []


def holds_any(hint):
    parts = hint if isinstance(hint, list) else typing.get_args(hint)
    return hint is typing.Any or any(map(holds_any, parts))


@pytest.mark.parametrize("name", INTERFACE)
def test_docstring(name):
    thing, _ = INTERFACE[name]
    assert docstring(name), "It has no docstring."
    found, function = sections(docstring(name)), called(name)
    described = entries(found.get("Parameters", ""))
    assert not set(parameters(function)) - described, "Parameters leaves these out."
    assert not described - set(parameters(function)), "Parameters describes what it does not take."
    if function is None:
        assert not set(public_fields(thing)) - entries(found.get("Attributes", "")), "Attributes leaves these out."
    elif not inspect.isclass(thing) and not isinstance(thing, property | cached_property):
        returns_nothing = function.__annotations__.get("return") in (None, "None")
        assert returns_nothing or found.keys() & {"Returns", "Yields"}, "It has no Returns section."


@pytest.mark.parametrize("name", INTERFACE)
def test_types(name):
    thing, _ = INTERFACE[name]
    function = called(name)
    hints = typing.get_type_hints(function) if function else {}
    assert not set(parameters(function)) - hints.keys(), "These have no type."
    if fields := public_fields(thing):
        hints |= {f".{field}": hint for field, hint in typing.get_type_hints(thing).items() if field in fields}
    assert not [key for key, hint in hints.items() if holds_any(hint)], "These are typed with Any."


@pytest.mark.parametrize("name", [name for name in INTERFACE if ">>>" in docstring(name)])
def test_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(docstring(name), {}, name, None, None)
    runner, report = (
        doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE),
        [],
    )
    assert not runner.run(example, out=report.append).failed, "".join(report)


def source_by_package():
    """Every node of every module, by package."""
    nodes = defaultdict(list)
    for path in sorted((ROOT / "compartments").rglob("*.py")):
        package = ".".join(path.parent.relative_to(ROOT).parts)
        nodes[package] += [(path.name, node) for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))]
    return nodes


def names_defined(nodes):
    for _, node in nodes:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield node.id if isinstance(node, ast.Name) else node.attr


def is_private(name):
    return name.startswith("_") and not name.endswith("_")


def test_no_underscore_name_crosses_a_package():
    """An attribute counts as foreign if another package defines it and this one does not."""
    source = source_by_package()
    defined = {package: set(filter(is_private, names_defined(nodes))) for package, nodes in source.items()}
    anywhere = set().union(*defined.values()) - LIBRARY_MEMBERS
    crossings = []
    for package, nodes in source.items():
        foreign = anywhere - defined[package]
        for file, node in nodes:
            names = []
            if isinstance(node, ast.Attribute) and node.attr in foreign:
                names = [node.attr]
            elif isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("getattr", "hasattr"):
                names = [arg.value for arg in node.args[1:2] if getattr(arg, "value", None) in foreign]
            elif isinstance(node, ast.ImportFrom) and (node.module or "").startswith("compartments"):
                is_own = package in (node.module, node.module.rpartition(".")[0])
                names = [alias.name for alias in node.names if is_private(alias.name) and not is_own]
            crossings += [f"{package.replace('.', '/')}/{file}:{node.lineno} {name}" for name in names]
    assert not crossings, "\n".join(crossings)


def test_names_are_imported_only_when_used():
    script = (
        "import sys, compartments; assert 'sympy' not in sys.modules; compartments.load('sir'); "
        "print(*{'pandas', 'scipy', 'matplotlib', 'numba', 'compartments.analysis'} & set(sys.modules))"
    )
    assert not subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True, capture_output=True).stdout.strip()
