import json
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[2] / "docs" / "tutorials").glob("*.ipynb"))


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg")
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_tutorial_runs_and_draws_as_many_pictures_as_it_shows(path):
    cells = [cell for cell in json.loads(path.read_text("utf-8"))["cells"] if cell["cell_type"] == "code"]
    plt.switch_backend("Agg")
    plt.close("all")
    exec(compile("\n".join("".join(cell["source"]) for cell in cells), path.name, "exec"), {"__name__": "tutorial"})
    shown = sum("image/png" in output.get("data", {}) for cell in cells for output in cell["outputs"])
    assert len(plt.get_fignums()) == shown > 0
    plt.close("all")
