"""The files that commands read and write."""

import argparse
import io
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from jaxsurv._errors import DataError

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from jaxsurv._files.files import FileTable

FILE_HELP = (
    "a CSV, TSV, .xlsx, Parquet, Stata, SPSS or SAS file; - for standard input; or example:mice, "
    "example:lung, example:ir_diabetes or example:nhanes_diabetes"
)
_OPTIONS = {
    "encoding": ("NAME", "of a text file, such as cp1250"),
    "separator": ("CHAR", "such as ';', or tab"),
    "decimal": ("MARK", "'.' or ','"),
    "date_format": ("FORMAT", "such as %%d/%%m/%%Y"),
    "sheet": ("NAME", "of a workbook"),
}


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading FILE (found from its content unless given)")
    for name, (metavar, about) in _OPTIONS.items():
        group.add_argument(f"--{name.replace('_', '-')}", metavar=metavar, help=about)
    group.add_argument("--header", type=int, metavar="LINE", help="the line of column names")
    group.add_argument(
        "--missing-value",
        action="append",
        default=[],
        metavar="CODE",
        help="a further code for a missing value, such as -99; may be repeated",
    )
    group.add_argument("--labels", action="store_true", help="apply Stata or SPSS value labels")


def read(
    arguments: argparse.Namespace,
    columns: tuple[str, ...] | None,
    text: dict[str, set[str]] | None = None,
) -> "FileTable":
    """The table that FILE names. Only `columns` need be readable; `text` is as in `Options`."""
    from jaxsurv import datasets
    from jaxsurv._files.files import FileTable, read_file
    from jaxsurv._files.options import Options

    if arguments.file.startswith("example:"):
        return FileTable(datasets.load(arguments.file.removeprefix("example:")), None)
    given = {name: getattr(arguments, name) for name in (*_OPTIONS, "header", "labels")}
    if given["separator"] in ("tab", r"\t"):
        given["separator"] = "\t"
    given["text"] = text or {}
    options = Options.checked(columns=columns, missing_values=arguments.missing_value, **given)
    return read_file(sys.stdin.buffer if arguments.file == "-" else arguments.file, options)


@contextmanager
def by_line(table: "FileTable") -> Iterator["pd.DataFrame"]:
    """The table, labelled so that messages name the rows of a text file or a sheet by line."""
    if table.lines is None:
        yield table.frame
        return
    try:
        yield table.frame.set_axis(table.lines)
    except DataError as error:
        if re.search(r"\brows? \(", str(error)):
            error.add_note("Rows are named by their line in the file.")
        raise


def output_file(*suffixes: str) -> Callable[[str], Path]:
    """An argument type that fails before the work is done, and not after it."""

    def checked(text: str) -> Path:
        path = Path(text).expanduser()
        if suffixes and path.suffix.lower() not in suffixes:
            raise argparse.ArgumentTypeError(f"{text!r} must end in {', '.join(suffixes)}")
        if not os.path.isdir(path.parent):
            raise argparse.ArgumentTypeError(f"the folder {str(path.parent)!r} does not exist")
        if os.path.isdir(path) or not os.access(path.parent, os.W_OK):
            raise argparse.ArgumentTypeError(f"{text!r} cannot be written")
        return path

    return checked


def save_figure(figure: "Figure", path: Path) -> None:
    from jaxsurv._archives import write_file

    figure.savefig(picture := io.BytesIO(), format=path.suffix[1:].lower(), dpi=150)
    write_file(path, picture.getvalue())


def check_not_input(output: Path | None, *inputs: str) -> None:
    for name in inputs if output is not None and output.exists() else ():
        if os.path.exists(name) and os.path.samefile(name, str(output)):
            raise ValueError(f"Writing {output} would replace the input. Choose another name.")
