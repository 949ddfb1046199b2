"""An import-linter contract that holds each package to the last paragraph of its docstring.

That paragraph starts with "May import:", and names in backquotes the siblings that the package may
import. What lies outside its parent is ruled by the parent's own paragraph.
"""

import ast
import re
from pathlib import Path

from importlinter import Contract, ContractCheck, output

ROOT = Path(__file__).parents[2]


def allowed_siblings(package):
    """The names that the package's docstring lists, or None if it has no such paragraph."""
    source = ROOT.joinpath(*package.split("."), "__init__.py").read_text(encoding="utf-8")
    _, found, names = (ast.get_docstring(ast.parse(source)) or "").partition("May import:")
    return set(re.findall(r"`(\w+)`", names)) if found else None


def breaches(graph):
    """A sentence for each import, and each docstring, that breaks the rule."""
    packages = [m for m in graph.modules if ROOT.joinpath(*m.split("."), "__init__.py").exists()]
    for package in sorted(packages):
        allowed = allowed_siblings(package)
        if allowed is None:
            yield f'The docstring of {package} does not say what it "May import:".'
            continue
        *parent, own = package.split(".")
        for module in sorted({package, *graph.find_descendants(package)}):
            for imported in sorted(graph.find_modules_directly_imported_by(module)):
                parts = imported.split(".")
                is_sibling = len(parts) > len(parent) and parts[: len(parent)] == parent
                if is_sibling and parts[len(parent)] not in {own, *allowed}:
                    yield f"{module} imports {imported}, which {package} may not."


class MayImport(Contract):
    def check(self, graph, verbose):
        found = list(breaches(graph))
        return ContractCheck(kept=not found, metadata={"breaches": found})

    def render_broken_contract(self, check):
        for sentence in check.metadata["breaches"]:
            output.print_error(sentence, bold=False)
