from pathlib import Path


def find_files(sources: object) -> list[Path]:
    given = [Path(p) for p in (sources if isinstance(sources, list | tuple) else [sources])]  # type: ignore[arg-type]
    return [f for p in given for f in (sorted(p.rglob("*.*")) if p.is_dir() else [p])]
