import importlib
import re
import runpy
import sys
from pathlib import Path

import pytest
from released_surface import PUBLIC_MODULES

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = {
    "own_array.py": r"valid for (at least )?\d{3,} steps",
    "pde.py": "Space-time pictures",
    "own_file.py": r"\.csv",
}


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.filterwarnings("error::karc_lightning.DivergenceWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda page: page.name)
def test_the_snippets_of_a_page_run(page):
    exec(compile("\n".join(snippets(page)), page.name, "exec"), {"__name__": "snippets"})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("name", PUBLIC_MODULES)
def test_the_api_reference_lists_exactly_the_public_names(name):
    module = importlib.import_module(name)
    section = (ROOT / "docs" / "api.md").read_text("utf-8").split(f"\n## `{name}`\n")[1].split("\n## ")[0]
    first_cells = " ".join(re.findall(r"^\| (.*?) \|", section, re.MULTILINE))
    assert set(re.findall(r"`(\w+)[(`]", first_cells)) == set(module.__all__)
    assert all(getattr(module, public) for public in module.__all__)


@pytest.mark.parametrize("script", EXAMPLES)
def test_an_example_runs(script, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [script])
    runpy.run_path(str(ROOT / "examples" / script), run_name="__main__")
    assert re.search(EXAMPLES[script], capsys.readouterr().out)
