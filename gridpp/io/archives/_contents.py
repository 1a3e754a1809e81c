"""Which files a download holds, if they can all be read without unpacking it to a disk."""

import zipfile
from dataclasses import replace
from pathlib import Path, PurePosixPath

from gridpp.io._files import DOCUMENTS, SEARCHED_BYTES, format_of_start
from gridpp.io.archives._cache import entry_for
from gridpp.io.archives._grib_series import bzip2_bytes
from gridpp.io.archives._packed import FAILURES, Packed, not_unpackable
from gridpp.io.archives._unpack import MOST_MEMBERS

#: In a folder, such a file is an error if it cannot be read. Other unknown files, like a README, are passed over.
DATA_SUFFIXES = {".nc", ".nc4", ".grb", ".grb1", ".grb2", ".grib", ".grib1", ".grib2", ".bz2", ".gz", ".zip"}
#: The formats that are read straight from a download.
_STREAMED = ("grib", "netcdf")
#: The files that mark a zarr store.
_ZARR_NAMES = ("zarr.json", ".zgroup")


def is_passed_over(path: Path | PurePosixPath) -> bool:
    """Whether an entry of a folder is hidden, an index or an office document, and so is no data whatever it holds."""
    return path.name.startswith((".", "__MACOSX")) or path.suffix in (".idx", *DOCUMENTS)


def contents_of(download: Packed) -> list[tuple[Packed, str]] | None:
    """Return each GRIB and NetCDF file in a download with its format, or None if the download must be unpacked.

    That is so if it holds a zarr store, a GeoTIFF or further packed files, or anything that unpacking will refuse.
    """
    if download.packing != "zip":
        kind = _format_of(download)
        return [(download, kind)] if kind in _STREAMED else None
    try:
        with zipfile.ZipFile(download.path) as archive:
            entries = [entry for entry in archive.infolist() if not entry.is_dir()]
    except FAILURES as error:
        raise not_unpackable(download.where, error) from error
    names = {entry.filename for entry in entries}
    if len(names) < len(entries) or len(names) > MOST_MEMBERS or not all(map(_is_plain, entries)):
        return None
    download.check_size(sum(entry.file_size for entry in entries))

    contents = []
    for name in sorted(map(PurePosixPath, names)):
        if any(map(is_passed_over, (name, *name.parents))):
            continue
        member = replace(download, where=f"{download.where} ({name})", member=str(name))
        kind = _format_of(member)
        if kind in _STREAMED:
            contents.append((member, kind))
        elif kind or name.suffix.lower() in DATA_SUFFIXES:
            return None
    return contents or None


def _is_plain(entry: zipfile.ZipInfo) -> bool:
    """Whether a zip's entry has an ordinary name and packing, and is no part of a zarr store."""
    name = PurePosixPath(entry.filename)
    has_plain_name = str(name) == entry.filename and "\\" not in entry.filename
    is_inside = not name.is_absolute() and ".." not in name.parts
    is_encrypted = entry.flag_bits & 1
    has_usual_packing = entry.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) and not is_encrypted
    return has_plain_name and is_inside and has_usual_packing and name.name not in _ZARR_NAMES


def _format_of(packed: Packed) -> str | None:
    if entry_for(packed.path, "index", packed.member).is_dir():  # only GRIB has an index
        return "grib"
    if packed.packing == "bz2":  # the first block is then at hand for the index
        return format_of_start(bytes(bzip2_bytes(packed).at(0, SEARCHED_BYTES)))
    return format_of_start(packed.start(SEARCHED_BYTES))
