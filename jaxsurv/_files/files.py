"""Tells a file's format by its content, and hands it to that format's reader."""

import importlib
import io
import warnings
import zipfile
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import IO, Any

import pandas as pd

from jaxsurv import _limits as limits
from jaxsurv._errors import DataError
from jaxsurv._files import binary, text, workbook
from jaxsurv._files.cells import typed_columns
from jaxsurv._files.layout import find_table
from jaxsurv._files.options import Options
from jaxsurv._text import listing

_COMPRESSED = {
    rb"\x1f\x8b": "gzip",
    rb"BZh[1-9](1AY&SY|\x17rE8P)": "bz2",
    rb"\xfd7zXZ\x00|\]\x00\x00..\xff{8}": "lzma",
}
_PACKED_OTHERWISE = {
    rb"\(\xb5/\xfd": "Zstandard",
    rb'\x04"M\x18': "LZ4",
    rb"7z\xbc\xaf": "7-Zip",
    rb"Rar!\x1a": "RAR",
    rb"\x1f\x9d": "compress",
    rb".{257}ustar(\x00|  \x00)": "tar",
}


@dataclass(frozen=True)
class FileTable:
    """A table and, if it came from text or a sheet, the line of the file that holds each row."""

    frame: pd.DataFrame
    lines: list[int] | None


def read_table(
    path: str | PathLike | IO,
    *,
    columns: Iterable[str] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
    missing_values: Iterable[Any] = (),
    labels: bool = False,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel (.xlsx), Parquet, Feather, Stata, SPSS or SAS file.

    The format, encoding, separator, decimal mark and header row are found from the content. A
    title above the header, blank rows and padding are passed over. Empty cells, `NA` and `.` are
    missing, and `Inf` is infinite. Where two readings would give different numbers, the error
    names the cell and the option that settles it.

    Args:
        path: a file's name, or an open file. It may be compressed (gzip, bzip2, xz or zip).
        columns: read only these, so that what is ambiguous in the others does not matter.
        encoding: of a text file, such as "cp1250".
        separator: one character; " " stands for any run of spaces.
        decimal: "." or ",".
        date_format: in the codes of `strptime`, such as "%d/%m/%Y".
        header: the line or row that holds the column names, counted from 1.
        sheet: the name of a workbook's sheet.
        missing_values: further codes for a missing value, such as `[-99, "unknown"]`. They
            match numbers, text, dates, categories and value labels.
        labels: replace the codes in a Stata or SPSS file by their value labels, as categories.

    Raises:
        DataError: if the file holds no table, is damaged, or is ambiguous.

    Example:
        >>> import io
        >>> import jaxsurv as js
        >>> js.read_table(io.StringIO("Trial 7\\n\\nleft;right\\n0,5;2\\n1,25;NA\\n"))
           left  right
        0  0.50    2.0
        1  1.25    NaN
    """
    options = Options.checked(
        columns=columns,
        encoding=encoding,
        separator=separator,
        decimal=decimal,
        date_format=date_format,
        header=header,
        sheet=sheet,
        missing_values=missing_values,
        labels=labels,
    )
    return read_file(path, options).frame


def read_file(source: str | PathLike | IO, options: Options) -> FileTable:
    """`read_table`, with the line numbers kept."""
    if isinstance(source, str | PathLike):
        name, content = Path(source).name, Path(source).expanduser().read_bytes()
    else:
        name, content = Path(str(getattr(source, "name", "The file"))).name, source.read()
    cautions: list[str] = []
    try:
        table = _read(name, content, options, cautions)
    except DataError as error:
        raise DataError(f"{name}: {error}") from error.__cause__
    for caution in cautions:
        warnings.warn(f"{name}: {caution}", stacklevel=3)
    return table


def _read(name: str, content: bytes | str, options: Options, cautions: list[str]) -> FileTable:
    if isinstance(content, bytes):
        name, content = _unpacked(name, content)
        if packer := binary.marked(content, _COMPRESSED | _PACKED_OTHERWISE):
            raise DataError(f"Its table is packed with {packer}. Unpack it first.")
        frame = binary.read_frame(name, content, options, cautions)
        if frame is not None:
            return FileTable(frame, None)
    if isinstance(content, str):
        grid = text.split(content, options)
    elif content.startswith(b"PK\x03\x04"):
        grid = workbook.read_sheet(content, options, cautions)
    else:
        grid = text.split(text.decode(content, options.encoding, cautions), options)
    names, cells, lines = find_table(grid, options, cautions)
    values = typed_columns(names, cells, options, grid.separator, lines)
    frame = pd.DataFrame(dict(enumerate(values)), index=pd.RangeIndex(len(lines)))
    return FileTable(frame.set_axis(names, axis=1), lines)


def _unpacked(name: str, content: bytes) -> tuple[str, bytes]:
    """The one file inside a compressed file. A workbook stays as it is."""
    module = binary.marked(content, _COMPRESSED)
    if module is None and not content.startswith(b"PK\x03\x04"):
        return name, content
    import lzma

    try:
        if module is not None:
            name, stream = (
                Path(name).stem,
                importlib.import_module(module).open(io.BytesIO(content)),
            )
        else:
            archive = zipfile.ZipFile(io.BytesIO(content))
            _check_size(sum(member.file_size for member in archive.infolist()))
            members = [m for m in archive.namelist() if m[-1:] != "/" and "__MACOSX" not in m]
            if "[Content_Types].xml" in members:
                return name, content
            if "content.xml" in members:
                raise DataError("OpenDocument files cannot be read. Save it as .xlsx or CSV.")
            if len(members) != 1:
                raise DataError(f"The archive holds {listing(members)}. Unpack the one to read.")
            name, stream = members[0], archive.open(members[0])
        pieces, size = [], 0
        while piece := stream.read(2**24):
            pieces.append(piece)
            _check_size(size := size + len(piece))
        return name, b"".join(pieces)
    except DataError:
        raise
    except (
        OSError,
        EOFError,
        RuntimeError,
        ValueError,
        zipfile.BadZipFile,
        zlib.error,
        lzma.LZMAError,
    ) as error:
        raise DataError(f"The file is damaged, cut short or locked ({error}).") from error


def _check_size(size: int) -> None:
    if size > limits.UNPACKED_BYTES:
        raise DataError(
            f"Unpacked, it is larger than the limit of {limits.UNPACKED_BYTES:,} bytes. Save the "
            "columns that you need as Parquet."
        )
