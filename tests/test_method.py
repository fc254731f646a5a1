"""Each function or class that the manual links to is in the file that the link names."""

import ast
import re

import pytest
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LINK = re.compile(r"\[`([\w.]+)(?:\(\))?`\]\(([^)#]+\.py)(?:#[^)]*)?\)")


def defined_names(scope, prefix=""):
    """Functions, classes and constants of a module, and members as `Class.member`."""
    for node in scope.body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield prefix + node.name
        if isinstance(node, ast.ClassDef):
            yield from defined_names(node, f"{prefix}{node.name}.")
        if isinstance(node, ast.Assign | ast.AnnAssign):
            targets = node.targets if isinstance(node, ast.Assign) else [node.target]
            yield from (prefix + target.id for target in targets if isinstance(target, ast.Name))


def missing_names(page):
    links = [(name, page.parent / target) for name, target in LINK.findall(page.read_text(encoding="utf-8"))]
    return [
        name
        for name, path in links
        if not path.is_file() or name not in {path.name, *defined_names(ast.parse(path.read_text(encoding="utf-8")))}
    ]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_linked_functions_exist(page):
    assert missing_names(page) == []


def test_the_method_links_each_term_of_the_covariance():
    linked = {name for name, _ in LINK.findall((ROOT / "docs/method.md").read_text(encoding="utf-8"))}
    assert linked >= {"Coupling.disconnected", "Wick.n222", "Wick.n32", "_completion"}


def test_a_renamed_or_moved_function_is_noticed(tmp_path):
    (tmp_path / "code.py").write_text("LIMIT = 1\nclass Box:\n    def size(self): ...\ndef free(): ...\n")
    names = ["LIMIT", "Box", "Box.size", "free", "size", "Box.free", "gone"]
    (tmp_path / "page.md").write_text(" ".join(f"[`{name}`](code.py)" for name in names) + " [`Box`](moved.py)")
    assert missing_names(tmp_path / "page.md") == ["size", "Box.free", "gone", "Box"]
