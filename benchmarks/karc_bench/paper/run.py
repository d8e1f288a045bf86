"""`karc bench`: rerun the paper's experiments, and write their tables and figures."""

import hashlib
import json
import time
import warnings
import zipfile
from pathlib import Path
from typing import Any

from karc_bench.paper.report import Results, section, vpt_cell
from karc_bench.paper.rows import EXPERIMENTS, Row, Search, Settings
from karc_bench.processes import run_in_own_process
from karc_bench.results import Record, read_record, write_record
from karc_lightning._files import atomic_path, write_text

FORMAT_VERSION = 1
SHIPPED_SETTINGS = Path(__file__).with_name("settings.json")

_PRELOADED = ["karc_bench.paper.measure", "karc_datamodules.systems"]
_QUICK_WARNING = "Quick mode: small data, small models and 3 starts. These figures only show that everything runs.\n"


def _work(job: Settings, search: Search | None, path: Path) -> None:
    """Run in a row's own process: measure it, or with `search` tune it, and store the record at `path`."""
    import numpy as np

    from karc_bench.paper.measure import measure
    from karc_bench.paper.search import search_settings

    warnings.simplefilter("ignore")  # Divergence and ill conditioning show in the scores.
    if search is None:
        record, arrays = measure(job)
        with atomic_path(path.with_suffix(".npz")) as temporary:
            np.savez(temporary, allow_pickle=False, **arrays)
    else:
        record = search_settings(job, search)
    write_record(path, {**record, "job": job}, FORMAT_VERSION)


def stored_searches(path: Path) -> dict[str, Record]:
    """The outcome of each search in a settings file, by row name; none if there is no such file."""
    record = read_record(path, FORMAT_VERSION)
    if record is None and path.exists():
        raise ValueError(f"{path} is damaged. Delete it; `karc bench --tune` writes it again.")
    return record["searches"] if record else {}


class Bench:
    """The results in one folder. A record is named after its job, so a changed setting is never resumed from."""

    def __init__(self, folder: Path, *, quick: bool) -> None:
        self.folder, self.quick = folder, quick
        self.errors: dict[str, str] = {}
        searches = stored_searches(SHIPPED_SETTINGS) | stored_searches(folder / "settings.json")
        self._tuned = {name: search["settings"] for name, search in searches.items()}

    def _job(self, row: Row, search: Search | None) -> tuple[Settings, Path]:
        job = row.job({} if search else self._tuned, quick=self.quick)
        digest = hashlib.sha256(json.dumps([job, search and vars(search)], sort_keys=True).encode()).hexdigest()
        return job, self.folder / ("searches" if search else "rows") / f"{row.system}-{job['model']}-{digest[:12]}.json"

    def stored(self, row: Row, search: Search | None = None) -> Record | None:
        """The row's record, or that of its `search`, if it is complete."""
        path = self._job(row, search)[1]
        record = read_record(path, FORMAT_VERSION)
        return record if search or zipfile.is_zipfile(path.with_suffix(".npz")) else None

    def run(self, rows: list[Row], *, tune: bool) -> None:
        """Make the records that are missing, a line of progress for each. A row that fails does not stop the rest."""
        for number, row in enumerate(rows, start=1):
            search, began = row.search if tune else None, time.perf_counter()
            print(f"[{number}/{len(rows)}] {row.name}: ", end="", flush=True)
            record, took = self.stored(row, search), "stored"
            if record is None:
                job, path = self._job(row, search)
                try:
                    run_in_own_process(_work, job, search, path, preload=_PRELOADED)
                except (ChildProcessError, ImportError, MemoryError, ValueError) as error:
                    self.errors[row.name] = str(error)
                    print(f"not run: {error}", flush=True)
                    continue
                record, took = self.stored(row, search), f"{time.perf_counter() - began:.0f} s"
            assert record is not None
            outcome = f"{record['settings']}, score {record['score']}" if tune else f"VPT {vpt_cell(record)}"
            print(f"{outcome} ({took})", flush=True)
            if tune:
                path, kept = self.folder / "settings.json", ("settings", "score", "trials")
                searches = stored_searches(path) | {row.name: {name: record[name] for name in kept}}
                write_record(path, {"searches": searches}, FORMAT_VERSION, indent=1)

    def results(self, name: str) -> Results:
        """The rows of an experiment that are stored, or that failed in this run."""
        failed = {row: {"error": error} for row, error in self.errors.items()}
        records = ((row, self.stored(row) or failed.get(row.name)) for row in EXPERIMENTS[name].rows)
        return [(row, record) for row, record in records if record]

    def write_tables(self) -> None:
        """`paper.json` and `paper.md`, of all that the folder holds."""
        results = {name: found for name in EXPERIMENTS if (found := self.results(name))}
        experiments = {
            name: [
                {"system": row.system, "label": row.label, "note": row.note, "paper": row.paper}
                | {key: value for key, value in record.items() if key != "format_version"}
                for row, record in rows
            ]
            for name, rows in results.items()
        }
        write_record(self.folder / "paper.json", {"quick": self.quick, "experiments": experiments}, FORMAT_VERSION)
        sections = [section(EXPERIMENTS[name], rows) for name, rows in results.items()]
        write_text(self.folder / "paper.md", "\n".join([_QUICK_WARNING] * self.quick + sections))

    def draw(self, name: str) -> None:
        """An experiment's pictures, into `figures/`."""
        import numpy as np

        from karc_bench.paper.figures import figures
        from karc_lightning.reporting import save_figure

        def load(row: Row) -> dict[str, Any]:
            with np.load(self._job(row, None)[1].with_suffix(".npz")) as arrays:
                return dict(arrays)

        for file_name, figure in figures(name, EXPERIMENTS[name], self.results(name), load):
            save_figure(figure, self.folder / "figures" / file_name)


def _selected(names: list[str], texts: list[str] | None, *, tune: bool) -> list[Row]:
    rows = {row.name: row for name in names for row in EXPERIMENTS[name].rows if row.search or not tune}
    if not rows:
        raise ValueError(f"There is nothing to tune in {', '.join(names)}: they take their settings from other rows.")
    chosen = [row for name, row in rows.items() if any(text.lower() in name.lower() for text in texts or [""])]
    if not chosen:
        raise ValueError(f"No row matches --models {' '.join(texts or [])}. The rows are: {'; '.join(rows)}.")
    return chosen


def rerun(names: list[str], output: Path, *, models: list[str] | None, quick: bool, tune: bool) -> bool:
    """Run the rows of the experiments `names` that are not yet in `output`, and say whether all of them could be."""
    rows = _selected(names, models, tune=tune)
    bench = Bench(output, quick=quick)
    bench.folder.mkdir(parents=True, exist_ok=True)
    bench.run(rows, tune=tune)
    if tune:
        print(f"The chosen settings are in {bench.folder / 'settings.json'}.")
    else:
        bench.write_tables()
        for name in names:
            bench.draw(name)
            print(f"\n{section(EXPERIMENTS[name], bench.results(name))}", end="")
        print(f"\n{_QUICK_WARNING * quick}Wrote paper.json, paper.md and figures/ in {bench.folder}.")
    return not bench.errors
