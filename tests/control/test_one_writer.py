"""Each field of the controller's memory is written only by the module that defines it."""

import ast
from collections import defaultdict

from tests.support.outside import ROOT

MUTATORS = {"add", "append", "clear", "difference_update", "discard", "pop", "remove", "setdefault", "update"}
ALSO_WRITTEN_BY = {
    "run": {"work"},
    "turn": {"advice", "controller", "gate", "intake", "work"},
}  # plain records, and the effects


def written(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute | ast.Subscript) and not isinstance(node.ctx, ast.Load):
            target = node.value if isinstance(node, ast.Subscript) else node
        elif isinstance(node, ast.Call) and getattr(node.func, "attr", None) in MUTATORS:
            target = node.func.value
        else:
            continue
        if isinstance(target, ast.Attribute) and getattr(target.value, "id", None) != "self":
            yield target.attr


def test_no_module_writes_anothers_fields():
    trees = {path.stem: ast.parse(path.read_text()) for path in (ROOT / "agent/gridmend/control").rglob("*.py")}
    writers = defaultdict(set)
    for module, tree in trees.items():
        classes = (node for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
        for field in (line for node in classes for line in node.body if isinstance(line, ast.AnnAssign)):
            writers[field.target.id] |= {module, *ALSO_WRITTEN_BY.get(module, ())}
    writes = [(module, name) for module, tree in trees.items() for name in written(tree)]
    assert len(writes) > 50
    assert [(module, name) for module, name in writes if module not in writers[name]] == []
