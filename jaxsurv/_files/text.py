"""From the bytes of a text file to rows of cells."""

import codecs
import csv
import io
import re
import threading
import unicodedata
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice

from jaxsurv._errors import DataError
from jaxsurv._files.layout import Grid, is_value
from jaxsurv._files.options import Options
from jaxsurv._text import MISSING_WORDS, listing

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_SEPARATORS = ("\t", ";", ",", "|", " ")
_SAMPLE = 200
# Text that would pass for a table of some other shape, by the way that it starts.
_OTHER_FORMATS = {
    "JSON, XML and HTML": r'\[\s*[\[{]|\{\s*"|<(\?xml|!doctype|!--|html|table|\w+>\s*<)',
    "ARFF": r"(%[^\r\n]*[\r\n]\s*)*@relation\s",
    "R's own formats": r"(RDA\d\s+)?A\s+[23]\s+\d{6}\s+\d{6}\s|(\S+ <-\s+)?structure\(list\(",
    "SQL": r"((--|/\*)[^\r\n]*[\r\n]\s*)*(create table|insert into|drop table|begin transaction)",
    "PDF, RTF and LaTeX": r"%PDF-|\{\\rtf|\\(begin|documentclass)\b",
    "SYLK, DIF and Matrix Market": r"ID;P(WXL|CALC|SCALC|MP)|TABLE\s+0,1\s|%%MatrixMarket",
    "A Git LFS pointer, which stands in for a file,": r"version https://git-lfs",
}
_CSV_SETTINGS = threading.Lock()
# Western words have accented letters among plain ones; other scripts, misread, have long runs.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{3}|[A-Za-z][\x80-\x9f\xa1-\xb1\xb6-\xbf‰‡†ƒ][A-Za-z]")


def decode(content: bytes, encoding: str | None, cautions: list[str]) -> str:
    """The text of a file. A wrong guess at a code page garbles names, but changes no number."""
    head = content[:4096]
    encoding = encoding or next((name for mark, name in _MARKS if head.startswith(mark)), None)
    even, odd = head[::2].count(0), head[1::2].count(0)
    if encoding is None and max(even, odd) > len(head) / 8:
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8")
    except UnicodeError as error:
        if encoding in (None, "utf-8") and (mixed := _mostly_utf8(content)):
            return mixed
        if encoding is not None:
            raise DataError(f"It is not {encoding} text ({error}). Give its encoding.") from None
    western = content.decode("cp1252", errors="replace")
    if "\ufffd" not in western and not _NOT_WESTERN.search(western):
        return western
    import charset_normalizer

    lines = [line for line in content[: 2**22].splitlines() if not line.isascii()]
    guess = charset_normalizer.from_bytes(b"\n".join(lines[:_SAMPLE])).best()
    try:
        decoded = content.decode(encoding := guess.encoding if guess else "latin-1")
    except UnicodeError:
        encoding = None
    if encoding is None or encoding.startswith("utf"):
        decoded = content.decode(encoding := "latin-1")
    cautions.append(
        f"It is not Unicode, and was read as {encoding}. If names look wrong, give its encoding."
    )
    return decoded


def _mostly_utf8(content: bytes) -> str | None:
    """Files that were joined or edited can have a few Western letters in single bytes."""
    text = content.decode("utf-8", errors="surrogateescape")
    strays = len(re.findall("[\udc80-\udcff]", text))
    if len(re.findall("[^\x00-\x7f]", text)) < 2 * strays:
        return None
    letters = bytes(range(128, 256)).decode("cp1252", errors="replace")
    return text.translate(dict(enumerate(letters, 0xDC80)))


@contextmanager
def _cells_of_any_length() -> Iterator[None]:
    """The csv module's limit is the whole process's, so it is put back."""
    with _CSV_SETTINGS:
        limit = csv.field_size_limit(2**31 - 1)
        try:
            yield
        finally:
            csv.field_size_limit(limit)


@_cells_of_any_length()
def split(text: str, options: Options) -> Grid:
    """The rows of a delimited text, with their cells trimmed."""
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
    if "\x00" in text:  # fixed-width exports pad their cells with it
        text = re.sub(r'(?<!\x00)\x00+(?=[,;|"\t\r\n])', "", text)
    if "\x00" in text:
        raise DataError(
            "It is neither text nor a format that can be read. Save it as CSV or .xlsx."
        )
    for kind, mark in _OTHER_FORMATS.items():
        if re.match(mark, text[: 2**20].lstrip(), re.IGNORECASE):
            raise DataError(f"{kind} cannot be read. Save the table as CSV or .xlsx.")
    text = text if text.isascii() else unicodedata.normalize("NFC", text)
    given = options.separator
    if declared := re.match(r'"?sep=([^"\r\n])"?(?=[\r\n])', text):
        given, text = given or declared[1], text[declared.end() :]
    separator = given or _separator(text[: 2**20], options.header)
    rows, lines = [], []
    for line, row in _rows(text, separator):
        rows.append(row)
        lines.append(line)
    if not given and all(len(row) == 1 for row in rows):
        _check_one_column([cell for (cell,) in rows[:_SAMPLE]])
    return Grid(rows, lines, separator)


def _check_one_column(cells: list[str]) -> None:
    """Refuses lines that were left whole only because their separator is not a usual one."""
    if len(cells) < 2 or all(map(is_value, cells[1:])):
        return
    for mark in dict.fromkeys(re.findall(r"[^\w\s.'()/%+-]|[\x1c-\x1f]", cells[0])):
        if all(mark in cell for cell in cells):
            raise DataError(
                f"It would be one column of text, yet every line holds {mark!r}, as in "
                f"{listing(cells[:1])}. If that parts the cells, give separator={mark!r}, and "
                "remove any quotes around whole lines. If it is one column, give separator='\\t'."
            )


def _rows(text: str, separator: str) -> Iterator[tuple[int, tuple[str, ...]]]:
    """The rows that are not blank, each with the line on which it starts."""
    source = io.StringIO(text, newline=None)
    # A last line of our own shows whether a quote is still open at the end of the file.
    lines = (map(str.strip, source) if separator == " " else source, ["\x00"])
    reader = csv.reader(
        (x for part in lines for x in part), delimiter=separator, skipinitialspace=True
    )
    start = 1
    try:
        for cells in reader:
            if cells and cells[-1].endswith("\x00"):
                if cells != ["\x00"]:
                    raise csv.Error
            elif any(row := tuple(map(str.strip, cells))):
                yield start, row
            start = reader.line_num + 1
    except csv.Error:
        raise DataError(f"Line {start} opens a quote that is never closed.") from None


def _separator(text: str, header: int | None) -> str:
    """The separator that gives rows of one width, under a row of names of that width."""

    def merit(separator: str) -> tuple[bool, float, float]:
        rows = []
        try:
            for line, row in islice(_rows(text, separator), _SAMPLE):
                rows += [row] * (line >= (header or 1))
        except DataError:
            pass
        if not rows:
            return False, 0.0, 0.0
        width, count = max(Counter(map(len, rows)).items(), key=lambda pair: pair[::-1])
        named = any(
            len(row) >= max(width - 1, 2) and sum(map(is_value, row)) <= len(row) / 3
            for row in rows[: max(len(rows) - 1, 1)]
        )
        cells = [cell for row in rows[len(rows) // 2 :] for cell in row if cell]
        # Commas and spaces are common inside cells; a cell that holds a tab or a semicolon is not.
        strays = sum("\t" in cell or (";" in cell and " " not in cell) for cell in cells)
        values = sum(is_value(cell) or cell.lower() in MISSING_WORDS for cell in cells)
        clean = (values - strays) / len(cells)
        # Under a name of one word, spaces between words are inside the cells of one column.
        named &= separator != " " or values > 0 or len(rows[0]) > 1
        return (
            width > 1 and named,
            round(count / len(rows) + clean, 1),
            -_SEPARATORS.index(separator),
        )

    merits = {separator: merit(separator) for separator in _SEPARATORS}
    best = max(merits, key=merits.__getitem__)
    if best == " " and any(usable for mark, (usable, *_) in merits.items() if mark != " "):
        others = max(_SEPARATORS[:-1], key=merits.__getitem__)
        best = others if merits[others][1] >= 0.9 else best
    return best if merits[best][0] else "\t"
