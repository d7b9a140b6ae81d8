"""The shape of the package: its layers, its public names, and its manual."""

import ast
import functools
import graphlib
import re
import sys
import typing

import pytest
from pydantic import BaseModel
from support import ROOT, launch

import vme_fenicsx as vme

PACKAGE = ROOT / "vme_fenicsx"
# A module may import only from its own layer and from those after it.
LAYERS = [
    "__main__", "cli", "studies", "plotting", "discretise", "build", "case", "observers", "storage",
    "methods.reduced", "analysis.accuracy", "analysis.statics", "methods.paper",
    "methods.coarse_mesh", "analysis.lattice", "analysis.linearised", "cell", "geometry", "physics",
    "engine.stepping", "engine.equations", "engine.terms", "engine.spaces", "engine.tiles",
    "engine.gpu", "engine.kernels", "model", "expressions", "linalg", "text", "parallel", "cache",
    "disk", "errors", "arrays", "launcher",
]  # fmt: skip
NOT_IN_THE_ENGINE = {
    "dolfinx", "ufl", "basix", "ffcx", "petsc4py", "gmsh", "meshio", "pyvista", "vtkmodules",
    "pydantic",
}  # fmt: skip


def imported_names(source):
    """Every dotted name that some code imports, in any form and at any depth."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "relative imports would hide from this test"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@functools.cache
def import_graph():
    """For each module of the package, the others that it imports."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in PACKAGE.rglob("*.py")
        if path != PACKAGE / "__init__.py"  # It loads the public names lazily.
    }
    graph = {}
    for module, path in paths.items():
        names = imported_names(path.read_text())
        graph[module] = {n if n in paths else n.rpartition(".")[0] for n in names} & paths.keys()
    return graph


def test_every_form_of_import_is_seen():
    source = "import a.b, c as d\nfrom e import f\ndef g():\n    import h.i"
    assert list(imported_names(source)) == ["a.b", "c", "e.f", "h.i"]


def depth(module):
    (layer,) = (name for name in LAYERS if f"{module}.".startswith(f"vme_fenicsx.{name}."))
    return LAYERS.index(layer)


def test_imports_run_one_way():
    for module, others in import_graph().items():
        for other in others:
            assert depth(other) >= depth(module), f"{module} imports {other}"


def test_the_model_and_the_engine_load_only_plain_libraries():
    modules = [name for name in import_graph() if name.split(".")[1] in ("model", "engine")]
    done = launch("-c", f"import sys, {', '.join(modules)}; print(*sys.modules)")
    loaded = set(done.stdout.split())
    assert loaded >= set(modules) and not loaded & NOT_IN_THE_ENGINE


def test_no_imports_form_a_cycle():
    graph = import_graph()
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)


def test_every_library_that_is_imported_is_declared():
    names = {n for path in PACKAGE.rglob("*.py") for n in imported_names(path.read_text())}
    libraries = {name.partition(".")[0] for name in names} - sys.stdlib_module_names
    packages = {"bs4": "beautifulsoup4", "PIL": "pillow", "vtkmodules": "vtk"}
    declared = set(re.findall(r"\w+", (ROOT / "environment.yml").read_text()))
    packages |= {"lsdyna_mesh_reader": "lsdyna", "tomli_w": "tomli"}
    declared |= set(re.findall(r'gpu = \["(\w+)', (ROOT / "pyproject.toml").read_text()))
    assert {packages.get(name, name) for name in libraries} - declared == {"vme_fenicsx"}


def test_the_schema_loads_no_numerical_library():
    heavy = "{'numpy', 'scipy', 'mpi4py', 'dolfinx'} & set(sys.modules)"
    done = launch("-c", f"import sys, vme_fenicsx.case.load; print({heavy})")
    assert done.stdout.strip() == "set()"


def test_folders_of_tests_mirror_the_package():
    for path in (ROOT / "tests").rglob("test_*.py"):
        assert (PACKAGE / path.parent.relative_to(ROOT / "tests")).is_dir(), path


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
    pages = ("case", "cells", "structures", "analysis", "bands", "statics", "sweep", "design")
    text = "\n".join(
        page.read_text() for page in (ROOT / "docs").glob("*.md") if page.stem in pages
    )
    keys = set(keys_of(vme.Case))
    assert keys <= set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", text))))
    tables = re.findall(r"\| Key \|.*?\n\n", text + "\n", re.DOTALL)
    cells = " ".join(re.findall(r"^\| (`.*?) \|", "".join(tables), re.MULTILINE))
    assert set(re.findall(r"\w+", cells)) <= keys


def test_links_in_the_manual_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_index_of_warnings_quotes_the_program():
    trees = (ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py"))
    nodes = (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant))
    messages = "\n".join(str(node.value) for node in nodes)
    cells = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/warnings.md").read_text(), re.MULTILINE)
    quoted = re.findall(r"`([^`]+)`", " ".join(cells))
    assert quoted and [words for words in quoted if words not in messages] == []
