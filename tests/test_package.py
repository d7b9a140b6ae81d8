"""The shape of the package: its layers, its public names, and its manual."""

import ast
import re
import typing

import pytest
from pydantic import BaseModel
from support import ROOT

import vme_fenicsx as vme

# A module may import only from its own layer and from those after it.
LAYERS = [
    "__main__", "cli", "analysis", "simulation", "case", "results", "reduction", "stepping",
    "coupling", "scales", "kernels", "cell", "physics", "parallel", "cache", "errors", "arrays",
]  # fmt: skip


def test_imports_run_one_way():
    package = ROOT / "vme_fenicsx"
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        own = LAYERS.index(path.relative_to(package).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("vme_fenicsx."):
                assert LAYERS.index(node.module.split(".")[1]) >= own, (path, node.module)


@pytest.mark.parametrize("name", vme.__all__)
def test_public_name_is_documented(name):
    assert getattr(vme, name).__doc__
    assert f"`{name}" in (ROOT / "docs" / "python.md").read_text()


def keys_of(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for key, field in annotation.model_fields.items():
            yield key
            yield from keys_of(field.annotation)
    for argument in typing.get_args(annotation):
        yield from keys_of(argument)


def test_case_reference_has_every_key_and_no_other():
    text = (ROOT / "docs" / "case.md").read_text()
    keys = set(keys_of(vme.Case))
    assert keys <= set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", text))))
    tables = re.findall(r"\| Key \|.*?\n\n", text + "\n", re.DOTALL)
    cells = " ".join(re.findall(r"^\| (`.*?) \|", "".join(tables), re.MULTILINE))
    assert set(re.findall(r"\w+", cells)) <= keys


def test_links_in_the_manual_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)
