"""The formats. Reading, writing, help texts and the upload form all draw on this one list.

A format is a line of `FORMATS` and a module of `subspan.io.formats`, whose `base` says what the module gives.
A module is imported when a file needs it, so that this one loads no heavy library.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

from subspan.errors import InputError

Test = Callable[[bytes], bool]
# Enough for the signatures that stand furthest in: those of tar (257) and NIfTI-1 (344).
_HEAD = 1024
_CSV = "Export the table as CSV."


@dataclass(frozen=True)
class Format:
    """A format of files.

    Attributes:
        name: Its key.
        title: What people call it. Formats that they do not tell apart share one.
        module: The module of `subspan.io.formats` that reads and writes it.
        extensions: The usual one first.
        recognises: Whether a file's bytes are of this format. None for text, which has no signature.
        holds: A "table" has typed or text cells, an "array" numbers, and an "image" numbers on a grid.
        media_type: Of a download.
        intervals: Where they go: "inside" the result, "beside" it in the same format, or in a "csv" file.
        written_as: For a format that is only read, the extension that its results take.
        extra: The extra of the package that installs its library.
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


def starts(pattern: bytes) -> Test:
    """A test of whether a file starts with `pattern`, after any byte-order mark of UTF-8."""
    return lambda content: bool(re.match(pattern, content[:_HEAD].removeprefix(b"\xef\xbb\xbf"), re.DOTALL))


def zip_with(name: bytes) -> Test:
    """A test of whether a file is a zip archive with a member whose name matches `name`."""

    def test(content: bytes) -> bool:
        return content.startswith(b"PK\x03\x04") and any(re.fullmatch(name, own) for own in _members(content))

    return test


def compound_with(*streams: str) -> Test:
    """A test of whether a file is one of Microsoft's compound files, with a stream of one of those names."""
    names = [f"{stream}\0".encode("utf-16-le") for stream in streams]
    return lambda content: content.startswith(b"\xd0\xcf\x11\xe0") and any(name in content for name in names)


def is_json_lines(text: str) -> bool:
    """Within one JSON document, a bracket that closes a line is never followed by one that opens."""
    return bool(re.match(r"\s*+[\[{][^\r\n]*[\]}][ \t]*+[\r\n]\s*+[\[{]", text))


def _members(content: bytes) -> list[bytes]:
    """The names in an archive's directory; or, if it is cut short and has none, before its members."""
    import io
    import zipfile

    try:
        return [name.encode(errors="replace") for name in zipfile.ZipFile(io.BytesIO(content)).namelist()]
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        headers = re.finditer(rb"PK\x03\x04.{22}(..)..", content[: 2**24], re.DOTALL)
        return [content[at.end() : at.end() + int.from_bytes(at[1], "little")] for at in headers]


_XLSX = "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"
_TEXT = (".csv", ".txt", ".dat", ".data", ".asc", ".prn", ".rdb")
# Version 4 has no text: it starts with an array's type, its sides, a flag and the length of its name.
_MATLAB = rb"MATLAB [57]\.\d MAT-file|.{124}(?:\0\x01IM|\x01\0MI)|"
_MATLAB += rb"(?:.\0\0\0|\0\0[\x03\x04].).{8}\0{4}.{4}[A-Za-z]\w*\0"
_DICOM = rb".{128}DICM|\x02\0\0\0UL|\x08\0[\0\x05\x08]\0(?:UL|CS|.\0\0\0)"

# fmt: off
_FORMATS = (
    Format("csv", "CSV", "delimited", _TEXT, media_type="text/csv"),
    Format("tsv", "TSV", "delimited", (".tsv", ".tab", ".gct"), media_type="text/tab-separated-values"),
    Format("xlsx", "Excel", "excel", (".xlsx",), zip_with(rb"xl/workbook\.xml"), media_type=_XLSX,
           intervals="inside"),
    Format("xls", "Excel", "excel", (".xls",), compound_with("Workbook", "Book"), written_as=".xlsx"),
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
    Format("npz", "NumPy", "numpy_files", (".npz",), zip_with(rb"[^/]*\.npy"), "array"),
    Format("mtx", "Matrix Market", "matrix_market", (".mtx",), starts(rb"%%MatrixMarket"), "array",
           "text/plain", "csv"),
    # Before TIFF, which a DICOM file's first bytes may imitate.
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
"""The wrappers that any format may come in, with their media types."""


class _Unsupported(NamedTuple):
    """A format that is not read. Its `extensions` name it where it has no signature to go by."""

    title: str
    test: Test | None
    cure: str = _CSV
    extensions: tuple[str, ...] = ()


_UNPACK = "Unpack it, and give the file inside."
_PICTURE = "Save it as PNG or TIFF."
_FROM_R = "In R, save the table with write.csv or arrow::write_parquet."
_UNSUPPORTED = (
    _Unsupported(
        "a workbook with a password", compound_with("EncryptedPackage"), "Save it with no password."
    ),
    _Unsupported("a binary Excel workbook (.xlsb)", zip_with(rb"xl/workbook\.bin"), "Save it as .xlsx."),
    _Unsupported("an OpenDocument file", zip_with(rb"META-INF/manifest\.xml"), "Save it as .xlsx or CSV."),
    _Unsupported("a Word document", zip_with(rb"word/document\.xml")),
    _Unsupported("a PowerPoint presentation", zip_with(rb"ppt/presentation\.xml")),
    _Unsupported(
        "an Apple Numbers document", zip_with(rb"Index/Document\.iwa"), "Export it as .xlsx or CSV."
    ),
    _Unsupported("a PyTorch file", zip_with(rb".*/data\.pkl"), "Save the tensor with numpy.save."),
    _Unsupported("a Word document", compound_with("WordDocument")),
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
    """The formats that are read, or those that are `written`, as a phrase for a help text.

    >>> format_titles()[:24]
    'CSV, TSV, Excel, Parquet'
    """
    *titles, last = dict.fromkeys(entry.title for entry in _FORMATS if not (written and entry.written_as))
    return f"{', '.join(titles)} or {last}"


def known_extensions(*, written: bool = False) -> list[str]:
    """The extensions that are read, or `written`, with the packings': what a file chooser should offer."""
    return [name for name, entry in EXTENSIONS.items() if not (written and entry.written_as)] + [*PACKINGS]


def split_extension(name: str) -> tuple[str, str]:
    """A name's extension in lower case, and the packing that follows it.

    >>> split_extension("Visits.CSV.gz"), split_extension("visits.zip")
    (('.csv', '.gz'), ('', '.zip'))
    """
    packing = next((packing for packing in PACKINGS if name.lower().endswith(packing)), "")
    _, dot, extension = name.lower().removesuffix(packing).rpartition(".")
    # What stands before a packing is often part of the name: "visits.2024.zip".
    return (dot + extension if dot and (not packing or dot + extension in EXTENSIONS) else ""), packing


def result_name(name: str) -> str:
    """The name for the result of the file `name`: its own, unless its format is only read."""
    extension, packing = split_extension(name)
    other = EXTENSIONS[extension].written_as if extension in EXTENSIONS else None
    return name if other is None else name[: -len(extension + packing)] + other + packing


def identify(content: bytes, extension: str) -> Format:
    """The format of a file. Its first bytes count for more than its name."""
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
    """Raise `InputError` if the file is of a well-known format that is not read, and name it."""
    by_content = (entry for entry in _UNSUPPORTED if entry.test and entry.test(content))
    by_name = (entry for entry in _UNSUPPORTED if extension in entry.extensions)
    if entry := next(by_content, None) or next(by_name, None):
        raise InputError(f"The file is {entry.title}. Subspan does not read that. {entry.cure}")
