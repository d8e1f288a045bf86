"""From the bytes of a text table to its cells: the encoding and the delimiter."""

import codecs
import csv
import gzip
import re
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise, takewhile
from pathlib import Path

from karc_datamodules.files.arrays.formats import damage_reported
from karc_datamodules.files.options import ReadOptions
from karc_datamodules.files.tables.cells import is_blank, kind_of
from karc_datamodules.files.tables.structure import Grid

MOST_BYTES = 200_000_000
_MARKS = {"utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)}
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?]|#*\s*[,;\t])|%|//|```)")
_SERIES_PER_LINE = re.compile(r"^@(attribute series_name|frequency|equallength|problemname) ", re.I | re.M)
_VECTOR = re.compile(r"[(\[] *[-+.\deE]+( +[-+.\deE]+)+ *[)\]]")
_BRACKETS = str.maketrans("()[]", "    ")
_LETTER = re.compile(r"[^\W\deE]")
_WRAPPED = re.compile(r'"((?:[^"]|"")*)"')
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_WORD_OR_TIMESTAMP = re.compile(r'"([^"]*)"|(\d+[-/.]\d+[-/.]\d+ \d+:\d\S*(?: [AP]M)?|\S+)')


def read_text(file: Path, options: ReadOptions, notes: list[str]) -> Grid:
    text = _decode(_read_bytes(file), options, notes)
    if text[:100].lstrip()[:1] + text[-100:].rstrip()[-1:] in ("{}", "[]", "<>"):
        raise ValueError("This is JSON, XML or a web page, and not a table. Save the data as CSV.")
    if _SERIES_PER_LINE.search(text[:20_000]):
        raise ValueError(
            "This is a Monash .tsf or sktime .ts file, with a whole series on each line, and is not read. "
            "Save it as CSV with a row for each value, in columns for the series, the time and the value."
        )
    lines = _unwrapped(re.split(r"\r\n|\r|\n", text))
    delimiter = options.delimiter
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0]):
        delimiter, lines[0] = delimiter or declared[1], ""
    comments = _take_comments(lines)
    numeric = [line for line in lines[-2000:] if re.search(r"\d", line)]
    # In a log most lines are prose, and only those without words show the delimiter.
    plain = [line for line in numeric if not _LETTER.search(line)]
    sample = (plain if len(plain) >= max(3, len(numeric) / 50) else numeric)[-200:]
    if delimiter in (None, " ") and 2 * sum(map(_has_vectors, sample)) > len(sample):
        notes.append("Each number in brackets was read as a column of its own.")
        lines, delimiter = [line.translate(_BRACKETS) if _VECTOR.search(line) else line for line in lines], " "
    if delimiter is None:
        delimiter = _choose_delimiter(sample)
        if delimiter == "," and options.decimal != "." and _commas_are_decimal(lines, numeric[-200:], options):
            delimiter = ""
    rows = dict(_split(lines, delimiter))
    if names := _commented_names(comments, rows, delimiter, options):
        rows = dict(sorted((names | rows).items()))
    return Grid(list(rows.values()), list(rows), "line", delimiter)


def _take_comments(lines: list[str]) -> dict[int, str]:
    """Empty the lines that are comments, and return their text by line number."""
    found = {at: line for at, line in enumerate(lines) if line[:1] in "#%/` \t" and _COMMENT.match(line)}
    top = takewhile(lambda at: at in found or lines[at].lstrip()[:1] in "@", range(len(lines)))
    directives = [at for at in top if lines[at].startswith("@")]
    if len(directives) > 1:  # one alone is a header, such as @timestamp
        found |= dict.fromkeys(directives, "")
    for at in found:
        lines[at] = ""
    return {at + 1: line.lstrip("#%/ \t") for at, line in sorted(found.items())}


def _commented_names(
    comments: dict[int, str], rows: dict[int, list[str]], delimiter: str, options: ReadOptions
) -> dict[int, list[str]]:
    """The comments just above the data that have a cell for each column: names, as NumPy writes them, and units."""

    def cells(number: int) -> list[str]:
        return next(_split([comments[number]], delimiter or " "), (0, []))[1]

    if options.header_line:
        return {options.header_line: cells(options.header_line)} if options.header_line in comments else {}
    first, row = next(iter(rows.items()), (0, []))
    if not any(kind_of(cell) in ("number", "date") for cell in row):
        return {}
    names: dict[int, list[str]] = {}
    for number in reversed([number for number in comments if number < first]):
        # A row that was commented out must not come back as data.
        is_data = bool(names) and "number" in map(kind_of, cells(number))
        if is_data or re.search(r"[:=`]", comments[number]) or len(cells(number)) != len(row):
            break
        names[number] = cells(number)
    return names


def _has_vectors(line: str) -> bool:
    """Whether white space alone separates the cells, some of which are like (1 2 3)."""
    vector = _VECTOR.search(line)
    return vector is not None and kind_of(vector[0]) != "number" and not re.search(r'[,;|"]', line)


def _read_bytes(file: Path) -> bytes:
    with damage_reported(), file.open("rb") as stream:
        unpacked = gzip.GzipFile(fileobj=stream) if stream.peek(2).startswith(b"\x1f\x8b") else stream
        content = unpacked.read(MOST_BYTES + 1) if file.stat().st_size <= MOST_BYTES else b""
    if max(len(content), file.stat().st_size) > MOST_BYTES:
        raise ValueError(
            f"A text table is read whole, so it may have up to {MOST_BYTES // 10**6} MB. "
            "Save it as .npy or HDF5, which stream from disk."
        )
    return content


def _decode(content: bytes, options: ReadOptions, notes: list[str]) -> str:
    encoding = options.encoding or next((name for name, marks in _MARKS.items() if content.startswith(marks)), None)
    head = content[:2000]
    if encoding is None and max(head[0::2].count(0), head[1::2].count(0)) > 0.4 * len(head):
        encoding = "utf-16-be" if head[0::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise ValueError(f"Byte {error.start:,} is not valid {encoding}. Pass the right --encoding.") from None
        encoding = _guess_code_page(content)
        text = content.decode(encoding, errors="replace")
        notes.append(f"The text is not UTF-8, and was read as {encoding}. If names look wrong, pass --encoding.")
    text = text.rstrip("\x00\x1a")
    if "\x00" in text:
        raise ValueError(
            "This is neither a text table nor an xlsx, Parquet, .npy, .npz, .pt, MAT, HDF5 or NetCDF file. "
            "Save it as one of these, or pass --encoding if it is text."
        )
    return text.replace("\ufeff", "")


def _guess_code_page(content: bytes) -> str:
    evidence = b"\n".join([line for line in content.splitlines() if not line.isascii()][:200])
    # A few accents among ASCII letters are too little for statistics, and nearly always Western European.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", evidence):
        return "cp1252"
    from charset_normalizer import from_bytes

    usual = ["cp1250", "cp1251", "cp1252", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "cp950"]
    best = from_bytes(evidence, cp_isolation=usual).best()
    return best.encoding if best else "cp1252"


def _unwrapped(lines: list[str]) -> list[str]:
    """Undo a spreadsheet's saving of each line as one cell, which happens when it expects another delimiter."""
    sample = [_WRAPPED.fullmatch(line) for line in lines[-20:] if line]
    if not all(match and kind_of(match[1]) == "text" for match in sample):
        return lines
    return [match[1].replace('""', '"') if (match := _WRAPPED.fullmatch(line)) else line for line in lines]


def _split(lines: list[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The number and the cells of each line that has any."""
    if delimiter == " ":
        yield from _split_on_spaces(lines)
        return
    # Fed with line ends, so that a quoted cell over two lines keeps its words apart.
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter or "\x1f", skipinitialspace=True)
    number = 1
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells) or lines[number - 1] == '""':  # how pandas writes a lone missing value
                if reader.line_num > number and _swallows_rows(cells, delimiter):
                    raise csv.Error
                yield number, cells
            number = reader.line_num + 1
    except csv.Error:
        raise ValueError(f"Line {number} opens a quotation mark that it does not close. Correct the line.") from None


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    return any(re.search(rf"\n[-+]?\d[^\n]*({re.escape(delimiter) or '$'})", cell, re.MULTILINE) for cell in cells)


def _split_on_spaces(lines: list[str]) -> Iterator[tuple[int, list[str]]]:
    filled = [(number, line) for number, line in enumerate(lines, 1) if line.strip()]
    middle = filled[len(filled) // 2][1] if filled else ""
    pattern = _WORD_OR_TIMESTAMP if ":" in middle else _WORD
    width = len(pattern.findall(middle))
    for number, line in filled:
        plain = pattern is _WORD and '"' not in line
        cells = line.split() if plain else [quoted or word for quoted, word in pattern.findall(line)]
        if len(cells) > width and not any(kind_of(cell) == "number" for cell in cells):
            # Column names may hold single spaces, and "date time" heads one timestamp.
            spaced = re.split(r"\s{2,}|\t", line.strip())
            joined = re.sub(r"(?i)\b(date)\s+(time)\b|\s+(?=[(\[])", lambda m: m[0].replace(" ", "\0"), line).split()
            cells = next((names for names in (spaced, joined) if len(names) == width), cells)
            cells = [cell.replace("\0", " ") for cell in cells]
        yield number, cells


def _choose_delimiter(sample: list[str]) -> str:
    """The delimiter that most cleanly cuts the last lines into numbers and dates, or "" for a single column."""
    scores = {}
    for delimiter in ("\t", ";", "|", ",", "", " "):
        try:
            rows = [cells for _, cells in _split(sample, delimiter)]
        except ValueError:
            rows = [line.split(delimiter or "\x1f") for line in sample]
        if not rows:
            continue
        width, count = Counter(map(len, rows)).most_common(1)[0]
        kinds = [kind_of(cell) for row in rows for cell in row[:200] if not is_blank(cell)]
        if "number" in kinds and (width > 1 or not delimiter):
            scores[delimiter] = count / len(rows) * (1 - kinds.count("text") / len(kinds))
    best = max(scores.values(), default=0)
    # Spaces also occur inside cells, so they must win by a clear margin.
    return next((mark for mark, score in scores.items() if score >= (0.8 if mark else 0.95) * best), "")


def _commas_are_decimal(lines: list[str], sample: list[str], options: ReadOptions) -> bool:
    """Whether lines such as 12,5 are one number each rather than two."""
    pairs = [re.fullmatch(r"\s*([-+]?\d+)(?:,(\d+(?:[eE][-+]?\d+)?))?\s*", line) for line in sample[1:]]
    if not pairs or not all(pairs):
        return False
    header = next((line for line in reversed(lines[:50]) if _LETTER.search(line)), "")
    if options.decimal == ",":
        return True
    if "," in header:
        return False
    halves = [pair.groups("") for pair in pairs if pair]
    if any(re.match(r"0\d|$", second) or first == "-0" for first, second in halves):
        return True
    steps = {int(later[0]) - int(earlier[0]) for earlier, later in pairwise(halves)}
    if len(steps) == 1 and steps != {0}:  # the first column counts the rows
        return False
    raise ValueError(
        f"{sample[-1].strip()!r} may be one number with a decimal comma, or two columns. "
        "Pass --decimal , for one number or --delimiter , for two columns."
    )
