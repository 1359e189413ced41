"""Measures `offline_ggq` by room, and fails if it has outgrown the budget in pyproject.toml."""

import ast
import sys
import tomllib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from environment import ROOT

MEASURES = ("code-lines", "constants", "undocumented", "private-names-reached")
# These are public, in spite of their underscores.
_OF_NAMED_TUPLES = ("_asdict", "_fields", "_make", "_replace")


def code_lines(text: str) -> int:
    """The lines that are not blank, a comment or part of a docstring."""
    lines = dict(enumerate(text.splitlines(), 1))
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Module | ast.FunctionDef | ast.ClassDef) and _has_docstring(node):
            first = node.body[0]
            lines |= dict.fromkeys(range(first.lineno, (first.end_lineno or 0) + 1), "")
    return sum(line.strip()[:1] not in ("", "#") for line in lines.values())


def constants(module: ast.Module) -> int:
    """The assignments at the top level that hold a number."""
    assignments = [node for node in module.body if isinstance(node, ast.Assign | ast.AnnAssign)]
    return sum(any(map(_is_number, ast.walk(node.value or ast.Pass()))) for node in assignments)


def undocumented(module: ast.Module) -> int:
    """The functions and classes that a module offers without a docstring."""
    definitions = [node for node in module.body if isinstance(node, ast.FunctionDef | ast.ClassDef)]
    return sum(not (node.name.startswith("_") or _has_docstring(node)) for node in definitions)


def _has_docstring(node: ast.Module | ast.FunctionDef | ast.ClassDef) -> bool:
    return bool(ast.get_docstring(node))


def _is_number(node: ast.AST) -> bool:
    return isinstance(node, ast.Constant) and type(node.value) in (int, float)


def _private_names(module: ast.Module) -> Iterator[tuple[str, bool]]:
    """Each name with one leading underscore, and whether this use reaches into something else."""
    for node in ast.walk(module):
        match node:
            case ast.Attribute(ast.Name("self" | "cls"), name, ast.Store()):
                reaches = False
            case ast.FunctionDef(name) | ast.ClassDef(name) | ast.Name(name, ast.Store()):
                reaches = False
            case ast.Attribute(_, name) | ast.alias(name):
                reaches = True
            case _:
                continue
        if name.startswith("_") and not name.startswith("__") and name not in _OF_NAMED_TUPLES:
            yield name, reaches


def measure(package: Path) -> dict[str, Counter[str]]:
    """The measures of each room.

    A private name is reached if a room uses it, and only other rooms define it.
    """
    rooms: dict[str, Counter[str]] = {}
    names: dict[str, set[tuple[str, bool]]] = {}
    for path in sorted(package.rglob("*.py")):
        room = path.relative_to(package).parts[0] if path.parent != package else "."
        module = ast.parse(text := path.read_text("utf-8"))
        counts = code_lines(text), constants(module), undocumented(module)
        rooms.setdefault(room, Counter()).update(dict(zip(MEASURES, counts, strict=False)))
        names.setdefault(room, set()).update(_private_names(module))
    ours = {name for uses in names.values() for name, reaches in uses if not reaches}
    for room, uses in names.items():
        reached = {name for name in ours if (name, True) in uses and (name, False) not in uses}
        rooms[room]["private-names-reached"] = len(reached)
    return rooms


def excesses(rooms: dict[str, Counter[str]], budget: dict[str, int]) -> list[str]:
    """A sentence for each measure whose total is over its budget."""
    totals = sum(rooms.values(), Counter[str]())
    return [
        f"{name} is {totals[name]:,}, over its budget of {budget[name]:,}"
        for name in MEASURES
        if totals[name] > budget[name]
    ]


if __name__ == "__main__":
    budget = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["budget"]
    rooms = measure(ROOT / "offline_ggq")
    print(f"{'':12}", *(f"{name:>22}" for name in MEASURES))
    for title, row in (rooms | {"total": sum(rooms.values(), Counter()), "budget": budget}).items():
        print(f"{title:12}", *(f"{row[name]:22,}" for name in MEASURES))
    sys.exit("; ".join(excesses(rooms, budget)) or 0)
