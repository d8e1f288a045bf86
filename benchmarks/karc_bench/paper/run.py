"""Rerun the paper's experiments, and write their tables and figures."""

import time
from pathlib import Path

from karc_bench.cli import COMMANDS, add_names, new_parser
from karc_bench.paper.processes import outcome_in_own_process
from karc_bench.paper.report import section, vpt_cell
from karc_bench.paper.rows import EXPERIMENTS, Row
from karc_bench.results import Record, digest, read_arrays, read_record, write_arrays, write_record
from karc_lightning._files import write_text

SHIPPED_SETTINGS = Path(__file__).with_name("settings.json")
_QUICK_WARNING = "Quick mode: small data, small models and 3 starts. These figures only show that everything runs.\n"


def stored_searches(path: Path) -> dict[str, Record]:
    """The outcome of each search in a settings file, by row name; none if there is no such file."""
    record = read_record(path)
    if record is None and path.exists():
        raise ValueError(f"{path} is damaged. Delete it; `karc bench --tune` writes it again.")
    return record["searches"] if record else {}


class Bench:
    """The results in one folder. A record is named after its job, so a changed setting is never resumed from."""

    def __init__(self, folder: Path, *, quick: bool) -> None:
        self.folder, self.quick, self.failed = folder, quick, dict[str, Record]()
        self.searches = stored_searches(folder / "settings.json")
        searches = stored_searches(SHIPPED_SETTINGS) | self.searches
        self._tuned = {name: search["settings"] for name, search in searches.items()}

    def _job(self, row: Row, search: Record | None = None) -> tuple[Record, Path]:
        job = row.job({} if search else self._tuned, quick=self.quick)
        name = f"{row.system}-{row.model}-{digest(job, search)[:12]}.json"
        return job, self.folder / ("searches" if search else "rows") / name

    def arrays(self, row: Row) -> Record:
        """Those to draw the row from. A record without them is incomplete."""
        return read_arrays(self._job(row)[1].with_suffix(".npz"))

    def stored(self, row: Row, search: Record | None = None) -> Record | None:
        """The row's record, or that of its `search`."""
        return read_record(self._job(row, search)[1]) if search or self.arrays(row) else None

    def run(self, row: Row, search: Record | None = None) -> str:
        """Measure the row, or with `search` tune it, unless that is stored. Say how it went."""
        (job, path), began, took = self._job(row, search), time.perf_counter(), "stored"
        if (record := self.stored(row, search)) is None:
            call = ("task:search_settings", job, search) if search else ("measure:measure", job)
            record = outcome_in_own_process(f"karc_bench.paper.{call[0]}", *call[1:])
            took = f"{time.perf_counter() - began:.0f} s"
            if "error" in record:
                self.failed[row.name] = record
                return f"not run: {record['error']}"
            if not search:
                write_arrays(path.with_suffix(".npz"), record.pop("arrays"))
            write_record(path, record | {"job": job})
        if not search:
            return f"VPT {vpt_cell(record)} ({took})"
        self.searches[row.name] = {name: record[name] for name in ("settings", "score", "trials")}
        write_record(self.folder / "settings.json", {"searches": self.searches}, indent=1)
        return f"{record['settings']}, score {record['score']} ({took})"

    def report(self, names: list[str]) -> None:
        """Write `paper.json` and `paper.md`, of all that the folder holds, and draw the experiments `names`."""
        from karc_bench.paper.figures import figures
        from karc_lightning.reporting import save_figure

        experiments: dict[str, list[Record]] = {}
        for name, row in ((name, row) for name, rows in EXPERIMENTS.items() for row in rows):
            if record := self.stored(row) or self.failed.get(row.name):
                labels = {"system": row.system, "label": row.label, "note": row.note, "paper": row.paper}
                experiments.setdefault(name, []).append(labels | record)
        sections = {name: section(name, runs) for name, runs in experiments.items()}
        write_record(self.folder / "paper.json", {"quick": self.quick, "experiments": experiments})
        write_text(self.folder / "paper.md", "\n".join([*[_QUICK_WARNING] * self.quick, *sections.values()]))
        for name in filter(sections.get, names):
            print(f"\n{sections[name]}", end="")
            arrays = {row.label: found for row in EXPERIMENTS[name] if (found := self.arrays(row))}
            for kind, figure in figures(name, [run for run in experiments[name] if "error" not in run], arrays):
                save_figure(figure, self.folder / "figures" / f"{name}_{kind}.png")
        print(f"\n{_QUICK_WARNING * self.quick}Wrote paper.json, paper.md and figures/ in {self.folder}.")


def _selected(names: list[str], texts: list[str], *, tune: bool) -> list[Row]:
    rows = {row.name: row for name in names for row in EXPERIMENTS[name] if row.search or not tune}
    if not rows:
        raise ValueError(f"There is nothing to tune in {', '.join(names)}: they take their settings from other rows.")
    chosen = [row for name, row in rows.items() if any(text.lower() in name.lower() for text in texts)]
    if not chosen:
        raise ValueError(f"No row matches --models {' '.join(texts)}. The rows are: {'; '.join(rows)}.")
    return chosen


def main(argv: list[str]) -> None:
    parser = new_parser("", __doc__, folder="paper[_quick]")
    parser.epilog = f"Further benchmarks: karc bench {' | '.join(COMMANDS)}, each with its own --help."
    add_names(parser, "experiments", EXPERIMENTS)
    add = parser.add_argument
    add("--models", nargs="+", metavar="TEXT", help="only the rows whose SYSTEM/MODEL name contains one of these")
    add("--quick", action="store_true", help="tiny data and models, to see that everything runs")
    add("--tune", action="store_true", help="only redo the baselines' searches; later runs in this folder use them")
    args = parser.parse_args(argv)
    rows = _selected(args.experiments, args.models or [""], tune=args.tune)
    bench = Bench(args.output or Path("results", "paper" + "_quick" * args.quick), quick=args.quick)
    bench.folder.mkdir(parents=True, exist_ok=True)
    for number, row in enumerate(rows, start=1):  # A row that fails does not stop the rest.
        print(f"[{number}/{len(rows)}] {row.name}: ", end="", flush=True)
        print(bench.run(row, row.search if args.tune else None), flush=True)
    if args.tune:
        print(f"The chosen settings are in {bench.folder / 'settings.json'}.")
    else:
        bench.report(args.experiments)
    if bench.failed:
        raise SystemExit(1)
