"""Which files hold a GIS's layers. This loads no GIS library."""

from pathlib import Path

from gridpipe.readings.files.listing import File

HEAD_BYTES = 4096


def is_layer(file: File) -> bool:
    """By its content too, since GDAL would open whatever that is, even an address."""
    head, suffix = file.start(HEAD_BYTES).lstrip(b"\xef\xbb\xbf \t\r\n"), file.path.suffix.lower()
    if suffix in (".geojson", ".json"):
        return head.startswith(b"{") and b'"Feature' in head and b'"_module"' not in head
    return head.startswith({".gpkg": b"SQLite format 3", ".shp": b"\0\0\x27\x0a"}.get(suffix, ()))


def beside(file: File) -> list[File]:
    paths = sorted(Path(file.path).parent.glob(f"*{file.path.suffix}"))
    others = (File(path, str(path), False) for path in paths if path != file.path)
    return list(filter(is_layer, others)) if file.path.suffix.lower() != ".gpkg" else []
