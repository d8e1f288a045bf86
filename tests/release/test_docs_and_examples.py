import doctest
import importlib
import pkgutil
import re
import runpy
import sys
from pathlib import Path

import pytest
from released_surface import PUBLIC_MODULES

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
# The figure that each example prints, and the range in which only a model with skill puts it.
EXAMPLES = {
    "own_array.py": (r"valid for (?:at least )?(\d+) steps", 500, 2001),
    "pde.py": (r"valid for (\S+) Lyapunov times", 3, 16),
    "own_file.py": (r"over ten steps is (\d+\.\d+)", 0, 0.1),
}


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.filterwarnings("error::karc_lightning.DivergenceWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda page: page.name)
def test_the_snippets_of_a_page_run(page):
    exec(compile("\n".join(snippets(page)), page.name, "exec"), {"__name__": "snippets"})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("name", PUBLIC_MODULES)
def test_the_api_reference_has_every_public_name(name):
    paths = re.findall(r"^::: (.*)\.(\w+)$", (ROOT / "docs" / "api.md").read_text("utf-8"), re.MULTILINE)
    listed, module = [getattr(importlib.import_module(path), one) for path, one in paths], importlib.import_module(name)
    assert [public for public in module.__all__ if getattr(module, public) not in listed] == []


@pytest.mark.parametrize(
    "name",
    [
        "karc_lightning.KARC",
        "karc_lightning.tune",
        "karc_lightning.forecast",
        "karc_lightning.load_model",
        "karc_datamodules.read_file",
        "karc_diffusers.enable_karc",
    ],
)
def test_a_docstring_example_runs(name):
    target = pkgutil.resolve_name(name)
    (example,) = doctest.DocTestFinder(recurse=False).find(target)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


def test_every_table_of_figures_is_that_of_the_stored_results():
    tables = runpy.run_path(str(ROOT / "benchmarks" / "karc_bench" / "tables.py"))
    texts = {page: page.read_text("utf-8") for page in PAGES}
    assert [page.name for page, text in texts.items() if tables["up_to_date"](text) != text] == []
    used = {match[2].split()[0] for text in texts.values() for match in tables["MARKED"].finditer(text)}
    assert used == set(tables["TABLES"])


@pytest.mark.parametrize("script", EXAMPLES)
def test_an_example_runs(script, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [script])
    runpy.run_path(str(ROOT / "examples" / script), run_name="__main__")
    pattern, low, high = EXAMPLES[script]
    assert low < float(re.search(pattern, capsys.readouterr().out)[1]) < high
