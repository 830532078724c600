"""Put GeoTIFFs on the disk with their sidecars, whole or not at all."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import rasterio
from rasterio.crs import CRS

from gpfda_torch.support.atomic import flush, replacing

_METADATA = ".aux.xml"
# Statistics, overviews, masks and class tables, which GDAL and GIS programs trust over the file.
_SIDECARS = (_METADATA, ".aux", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", ".vat.dbf", ".vat.cpg")


@contextmanager
def creating(path: Path, renames: ExitStack, **profile: Any) -> Iterator[Any]:
    """Yield a new raster, which replaces `path` and its sidecars if `renames` closes normally.

    It is made in memory, because GDAL does not raise if the disk fills as a file is closed.
    """
    with rasterio.Env(GDAL_PAM_ENABLED=False), rasterio.MemoryFile() as memory:
        # By default, the last of four bands of bytes would be transparency.
        with memory.open(driver="GTiff", photometric="minisblack", **profile) as raster:
            yield raster
        with memory.open() as written:
            metadata = _metadata(profile["crs"], written.crs)

        # GDAL looks for sidecars beside the name that it is given, which may be a link.
        places = {path.parent.resolve() / path.name, path.resolve()}
        contents = {path: memory.getbuffer()}
        if metadata:
            contents |= {_sidecar(place, _METADATA): metadata for place in places}
        stale = {_sidecar(place, suffix) for place in places for suffix in _SIDECARS}
        if path.exists():
            stale |= {place.with_suffix(".tfw") for place in places if not _has_namesake(place)}
        renames.enter_context(_then_removing(stale - contents.keys()))
        for name, content in contents.items():
            temporary = renames.enter_context(replacing(name))
            temporary.write_bytes(content)
            flush(temporary)  # now, while no file has been replaced


def _sidecar(path: Path, suffix: str) -> Path:
    return path.with_name(path.name + suffix)


def _has_namesake(path: Path) -> bool:
    """Whether another TIFF goes by the same world file, as a.tiff does beside a.tif."""
    others = (path.with_suffix(suffix) for suffix in (".tif", ".tiff", ".TIF", ".TIFF"))
    return any(other.exists() and not other.samefile(path) for other in others)


def _metadata(wanted: Any, written: CRS | None) -> bytes:
    """GDAL's sidecar for a CRS that GeoTIFF's keys cannot hold, such as a rotated pole."""
    if not wanted:
        return b""
    crs = CRS.from_user_input(wanted)
    if written and (written == crs or written.to_dict() == crs.to_dict()):
        return b""
    text = escape(crs.to_wkt(version="WKT2_2019"))
    return f"<PAMDataset>\n  <SRS>{text}</SRS>\n</PAMDataset>\n".encode()


@contextmanager
def _then_removing(paths: set[Path]) -> Iterator[None]:
    yield
    for path in filter(Path.is_file, paths):
        path.unlink()
