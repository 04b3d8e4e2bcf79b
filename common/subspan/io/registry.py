"""The list of file formats, and how to recognise each from a file's first bytes or its name.

Reading, writing, the help texts and the upload form all use this list. A format's module is imported only
when a file needs it, so importing this one loads no large library. Well-known formats that Subspan does not
read are listed too, so that the error can name the format and say how to convert it.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

from subspan.errors import InputError

_Test = Callable[[bytes], bool]
# This covers the signatures that lie furthest into a file: those of tar (257) and NIfTI-1 (344).
_HEAD = 1024
_CSV = "Export the table as CSV."


@dataclass(frozen=True)
class Format:
    """A file format.

    Attributes:
        name: Its key in `FORMATS`.
        title: The name that users know. Related formats, such as .xls and .xlsx, share one.
        module: The module of `subspan.io.formats` that reads and writes it.
        extensions: Its extensions, with the usual one first.
        recognises: Tests whether a file's bytes are in this format. None for text, which has no signature.
        holds: A "table" has typed or text cells, an "array" has numbers, and an "image" has pixels.
        media_type: The Content-Type of a download.
        intervals: Whether they go "inside" the result, "beside" it in the same format, or in a "csv" file.
        written_as: For a format that is only read, the extension that its results take.
        extra: The optional dependency group that installs its library.
    """

    name: str
    title: str
    module: str
    extensions: tuple[str, ...]
    recognises: Callable[[bytes], bool] | None = None
    holds: Literal["table", "array", "image"] = "table"
    media_type: str = "application/octet-stream"
    intervals: Literal["inside", "beside", "csv"] = "beside"
    written_as: str | None = None
    extra: str | None = None


def starts(pattern: bytes) -> _Test:
    """Return a test of whether a file starts with `pattern`, ignoring a UTF-8 byte-order mark."""
    return lambda content: bool(re.match(pattern, content[:_HEAD].removeprefix(b"\xef\xbb\xbf"), re.DOTALL))


def _zip_with(name: bytes) -> _Test:
    """Return a test of whether a file is a zip archive with a member whose name matches `name`."""
    matches = re.compile(name).fullmatch
    return lambda content: content.startswith(b"PK\x03\x04") and any(map(matches, _members(content)))


def _compound_with(*streams: str) -> _Test:
    """Return a test of whether a file is a Microsoft compound file that has one of these streams."""
    names = [f"{stream}\0".encode("utf-16-le") for stream in streams]
    return lambda content: content.startswith(b"\xd0\xcf\x11\xe0") and any(name in content for name in names)


def is_json_lines(text: str) -> bool:
    """Detect a closing bracket followed by an opening one on a new line, which one document cannot have."""
    return bool(re.match(r"\s*+[\[{][^\r\n]*[\]}][ \t]*+[\r\n]\s*+[\[{]", text))


def _members(content: bytes) -> list[bytes]:
    """List an archive's members. A truncated archive has no directory, so its local headers are used."""
    import io
    import zipfile

    try:
        return [name.encode(errors="replace") for name in zipfile.ZipFile(io.BytesIO(content)).namelist()]
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        headers = re.finditer(rb"PK\x03\x04.{22}(..)..", content[: 2**24], re.DOTALL)
        return [
            content[header.end() : header.end() + int.from_bytes(header[1], "little")] for header in headers
        ]


_XLSX = "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"
_TEXT = (".csv", ".txt", ".dat", ".data", ".asc", ".prn", ".rdb")
# Version 4 has no text header. It starts with an array's type, dimensions, a flag and the name's length.
_MATLAB = rb"MATLAB [57]\.\d MAT-file|.{124}(?:\0\x01IM|\x01\0MI)|"
_MATLAB += rb"(?:.\0\0\0|\0\0[\x03\x04].).{8}\0{4}.{4}[A-Za-z]\w*\0"
_DICOM = rb".{128}DICM|\x02\0\0\0UL|\x08\0[\0\x05\x08]\0(?:UL|CS|.\0\0\0)"

# fmt: off
_FORMATS = (
    Format("csv", "CSV", "delimited", _TEXT, media_type="text/csv"),
    Format("tsv", "TSV", "delimited", (".tsv", ".tab", ".gct"), media_type="text/tab-separated-values"),
    Format("xlsx", "Excel", "excel", (".xlsx",), _zip_with(rb"xl/workbook\.xml"), media_type=_XLSX,
           intervals="inside"),
    Format("xls", "Excel", "excel", (".xls",), _compound_with("Workbook", "Book"), written_as=".xlsx"),
    Format("parquet", "Parquet", "parquet", (".parquet", ".pq"), starts(rb"PAR1"),
           media_type="application/vnd.apache.parquet"),
    Format("json", "JSON", "json_tables", (".json",), media_type="application/json"),
    Format("jsonl", "JSON Lines", "json_tables", (".jsonl", ".ndjson"), media_type="application/jsonl"),
    Format("sav", "SPSS", "statistics", (".sav", ".zsav"), starts(rb"\$FL[23]@\(#\)"), extra="statistics"),
    Format("por", "SPSS", "statistics", (".por",), starts(rb".{40}ASCII SPSS PORT FILE|.{400,500}SPSSPORT"),
           written_as=".sav", extra="statistics"),
    Format("dta", "Stata", "statistics", (".dta",), starts(rb"<stata_dta>|[h-s][\x01\x02]\x01"),
           extra="statistics"),
    Format("sas7bdat", "SAS", "statistics", (".sas7bdat",), starts(rb"\0{12}\xc2\xea\x81\x60"),
           extra="statistics"),
    Format("xpt", "SAS", "statistics", (".xpt",), starts(rb"HEADER RECORD\*{7}LIB"), extra="statistics"),
    Format("mat", "MATLAB", "matlab", (".mat",), starts(_MATLAB), "array"),
    Format("netcdf", "NetCDF", "netcdf", (".nc", ".nc4", ".cdf", ".h5", ".hdf5"),
           starts(rb"CDF[\x01\x02\x05]|\x89HDF\r\n"), "array", "application/x-netcdf", extra="netcdf"),
    Format("npy", "NumPy", "numpy_files", (".npy",), starts(rb"\x93NUMPY"), "array"),
    Format("npz", "NumPy", "numpy_files", (".npz",), _zip_with(rb"[^/]*\.npy"), "array"),
    Format("mtx", "Matrix Market", "matrix_market", (".mtx",), starts(rb"%%MatrixMarket"), "array",
           "text/plain", "csv"),
    # DICOM must come before TIFF, because a DICOM file may start with TIFF's signature.
    Format("dicom", "DICOM", "dicom", (".dcm", ".dicom", ".ima"), starts(_DICOM), "image",
           "application/dicom", "csv", extra="scans"),
    Format("nifti", "NIfTI", "nifti", (".nii",), starts(rb".{344}n\+1\0|.{4}n\+2\0"), "image",
           intervals="csv", extra="scans"),
    Format("png", "PNG", "images", (".png",), starts(rb"\x89PNG"), "image", "image/png", "csv"),
    Format("jpeg", "JPEG", "images", (".jpg", ".jpeg"), starts(rb"\xff\xd8\xff"), "image", "image/jpeg",
           "csv"),
    Format("tiff", "TIFF", "tiff", (".tif", ".tiff"), starts(rb"II[*+]\0|MM\0[*+]"), "image", "image/tiff",
           "csv"),
)
# fmt: on

FORMATS = {entry.name: entry for entry in _FORMATS}
EXTENSIONS = {extension: entry for entry in _FORMATS for extension in entry.extensions}
PACKINGS = {
    ".gz": "application/gzip",
    ".bz2": "application/x-bzip2",
    ".xz": "application/x-xz",
    ".zip": "application/zip",
}
"""The kinds of compression that any format may have, with their media types."""


class _Unsupported(NamedTuple):
    """A format that Subspan does not read. `extensions` identify it when no signature matches."""

    title: str
    test: _Test | None
    fix: str = _CSV
    extensions: tuple[str, ...] = ()


_UNPACK = "Unpack it, and give the file inside."
_PICTURE = "Save it as PNG or TIFF."
_FROM_R = "In R, save the table with write.csv or arrow::write_parquet."
_UNSUPPORTED = (
    _Unsupported(
        "a workbook with a password", _compound_with("EncryptedPackage"), "Save it with no password."
    ),
    _Unsupported("a binary Excel workbook (.xlsb)", _zip_with(rb"xl/workbook\.bin"), "Save it as .xlsx."),
    _Unsupported("an OpenDocument file", _zip_with(rb"META-INF/manifest\.xml"), "Save it as .xlsx or CSV."),
    _Unsupported("a Word document", _zip_with(rb"word/document\.xml")),
    _Unsupported("a PowerPoint presentation", _zip_with(rb"ppt/presentation\.xml")),
    _Unsupported(
        "an Apple Numbers document", _zip_with(rb"Index/Document\.iwa"), "Export it as .xlsx or CSV."
    ),
    _Unsupported("a PyTorch file", _zip_with(rb".*/data\.pkl"), "Save the tensor with numpy.save."),
    _Unsupported("a Word document", _compound_with("WordDocument")),
    _Unsupported("a PDF document", starts(rb"%PDF-")),
    _Unsupported("an RTF document", starts(rb"\{\\rtf")),
    _Unsupported("a web page (HTML)", starts(rb"(?i)\s*<(?:!doctype html|html|head|table|meta|!--)[\s>]")),
    _Unsupported("an XML document", starts(rb"\s*<\?xml")),
    _Unsupported(
        "an SQLite database",
        starts(rb"SQLite format 3\0"),
        "Give its URL in place of the file, as in sqlite:///clinic.db, or export the table as CSV.",
    ),
    _Unsupported("a DuckDB database", starts(rb".{8}DUCK[^\t -~]")),
    _Unsupported("an Access database", starts(rb".{4}Standard (?:Jet|ACE) DB")),
    _Unsupported("a dBase table", None, extensions=(".dbf",)),
    _Unsupported(
        "an R data file", starts(rb"RD[ABX][23]\n|X\n\0\0\0[\x02\x03]"), _FROM_R, (".rds", ".rda", ".rdata")
    ),
    _Unsupported("an fst file", None, _FROM_R, (".fst",)),
    _Unsupported(
        "a Python pickle, which is unsafe to load",
        starts(rb"\x80[\x02\x03][^\t -~]|\x80[\x02\x03]c\w+[.\n]|\x80[\x04\x05]\x95"),
        "Save the table with to_parquet or to_csv.",
        (".pkl", ".pickle", ".joblib"),
    ),
    _Unsupported("an Arrow (Feather) file", starts(rb"ARROW1|FEA1"), "Save it as Parquet.", (".arrows",)),
    _Unsupported("an ORC file", starts(rb"ORC[^\t -~]"), "Save it as Parquet.", (".orc",)),
    _Unsupported("an Avro file", starts(rb"Obj\x01"), "Save it as Parquet."),
    _Unsupported("an HDF4 file", starts(rb"\x0e\x03\x13\x01"), "Convert it to NetCDF."),
    _Unsupported("a GRIB file", starts(rb"GRIB...[\x01\x02]"), "Convert it to NetCDF."),
    _Unsupported("a FITS file", starts(rb"SIMPLE  = "), "Save the array with numpy.save."),
    _Unsupported("an ARFF file", starts(rb"(?i)(?:%[^\n]*+\n|\s)*+@relation\s"), extensions=(".arff",)),
    _Unsupported("an EDF recording", starts(rb"0 {7}.{160}\d\d\.\d\d\.\d{4}\.\d\d\.\d\d")),
    _Unsupported("a shapefile", starts(rb"\0\0\x27\x0a")),
    _Unsupported(
        "a SAS catalog of labels", starts(rb"\0{12}\xc2\xea\x81\x63"), "Give the .sas7bdat beside it."
    ),
    _Unsupported(
        "the header of an Analyze or NIfTI pair", starts(rb"\x5c\x01\0\0|\0\0\x01\x5c"), "Save one .nii."
    ),
    _Unsupported("a JMP, Minitab or EViews file", None, extensions=(".jmp", ".mtw", ".mpj", ".mpx", ".wf1")),
    _Unsupported("a SAS CPORT file", starts(rb"\*\*COMPRESSED\*\*"), "Export it with the XPORT engine."),
    _Unsupported("an Octave text file", starts(rb"# Created by Octave"), "Save it with save -v7."),
    _Unsupported("an NRRD image", starts(rb"NRRD000"), "Convert it to NIfTI."),
    _Unsupported("a GIF image", starts(rb"GIF8[79]a"), _PICTURE),
    _Unsupported("a BMP image", starts(rb"BM.{4}\0{4}"), _PICTURE),
    _Unsupported("a WebP image", starts(rb"RIFF.{4}WEBP"), _PICTURE),
    _Unsupported("a JPEG 2000 image", starts(rb"\0\0\0\x0cjP  "), _PICTURE),
    _Unsupported("a Netpbm image", None, _PICTURE, (".pgm", ".pbm", ".ppm")),
    _Unsupported("a WAV recording", starts(rb"RIFF.{4}WAVE"), "Save the samples with numpy.save."),
    _Unsupported("a HEIC image or an MP4 video", starts(rb"\0\0..ftyp"), "Save a picture as PNG or TIFF."),
    _Unsupported("a tar archive", starts(rb".{257}ustar[\0 ]"), _UNPACK),
    _Unsupported("a 7-Zip archive", starts(rb"7z\xbc\xaf"), _UNPACK),
    _Unsupported("a RAR archive", starts(rb"Rar!\x1a"), _UNPACK),
    _Unsupported("packed with Zstandard", starts(rb"\x28\xb5\x2f\xfd"), _UNPACK),
    _Unsupported("packed with LZ4", starts(rb"\x04\x22\x4d\x18"), _UNPACK),
    _Unsupported(
        "a Git LFS pointer, and not the data", starts(rb"version https://git-lfs"), "Run git lfs pull first."
    ),
)


def format_titles(*, written: bool = False) -> str:
    """List the formats that can be read, or `written`, as a phrase for a help text.

    >>> format_titles()[:24]
    'CSV, TSV, Excel, Parquet'
    """
    *titles, last = dict.fromkeys(entry.title for entry in _FORMATS if not (written and entry.written_as))
    return f"{', '.join(titles)} or {last}"


def known_extensions(*, written: bool = False) -> list[str]:
    """List the extensions that can be read, or `written`, including those of compressed files."""
    return [name for name, entry in EXTENSIONS.items() if not (written and entry.written_as)] + [*PACKINGS]


def split_extension(name: str) -> tuple[str, str]:
    """Return a name's extension in lower case, and the compression extension that follows it.

    >>> split_extension("Visits.CSV.gz"), split_extension("visits.zip")
    (('.csv', '.gz'), ('', '.zip'))
    """
    packing = next((packing for packing in PACKINGS if name.lower().endswith(packing)), "")
    _, dot, extension = name.lower().removesuffix(packing).rpartition(".")
    # The text before a compression extension is often just part of the name, as in "visits.2024.zip".
    return (dot + extension if dot and (not packing or dot + extension in EXTENSIONS) else ""), packing


def result_name(name: str) -> str:
    """Return the name for a file's result. It differs only if the file's format cannot be written."""
    extension, packing = split_extension(name)
    other = EXTENSIONS[extension].written_as if extension in EXTENSIONS else None
    return name if other is None else name[: -len(extension + packing)] + other + packing


def identify(content: bytes, extension: str) -> Format:
    """Identify a file's format. Its first bytes take precedence over its extension."""
    for entry in _FORMATS:
        if entry.recognises and entry.recognises(content):
            return entry
    refuse_unsupported(content, extension)
    named = EXTENSIONS.get(extension)
    # Many programs export plain text under the name .xls, so that Excel opens it.
    if named is None or extension == ".xls":
        if not starts(rb"\s*[\[{]")(content):
            return FORMATS["csv"]
        return FORMATS["jsonl" if is_json_lines(content[: 2**20].decode("utf-8-sig", "replace")) else "json"]
    if named.recognises:
        raise InputError(f"The content is not that of a {extension} file. Export it again, or rename it.")
    return named


def refuse_unsupported(content: bytes, extension: str) -> None:
    """Raise an `InputError` that names the format, if it is a well-known one that Subspan does not read."""
    by_content = (entry for entry in _UNSUPPORTED if entry.test and entry.test(content))
    by_name = (entry for entry in _UNSUPPORTED if extension in entry.extensions)
    if entry := next(by_content, None) or next(by_name, None):
        raise InputError(f"The file is {entry.title}. Subspan does not read that. {entry.fix}")
