import json
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[2] / "docs" / "tutorials").glob("*.ipynb"))
# What each tutorial claims, in terms of its own variables.
RESULTS = {
    "file": "error < 2",
    "noisy-rig": "np.sqrt(np.mean((future - truth[30:]) ** 2)) < 0.03"
    " and errors['hidden state of 3'] < errors['window of 3 readings'] / 2",
    "chaos": "np.median(horizons[-1]) > 20",
    "pde": "np.allclose(growth, numbers**2 - numbers**4, atol=0.01)",
    "equations": "abs(period - 9.07) < 0.1 and np.std(future - truth[1000:]) < np.std(counts - truth) / 2",
    "flux": "error.mean() < 0.5 * np.abs(images['10 plain steps'] - full).mean()",
}


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg")
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_tutorial_reaches_its_result_and_draws_as_many_pictures_as_it_shows(path):
    cells = [cell for cell in json.loads(path.read_text("utf-8"))["cells"] if cell["cell_type"] == "code"]
    plt.switch_backend("Agg")
    plt.close("all")
    exec(
        compile("\n".join("".join(cell["source"]) for cell in cells), path.name, "exec"),
        names := {"__name__": "tutorial"},
    )
    assert eval(RESULTS[path.stem], names)
    shown = sum("image/png" in output.get("data", {}) for cell in cells for output in cell["outputs"])
    assert len(plt.get_fignums()) == shown > 0
    plt.close("all")
