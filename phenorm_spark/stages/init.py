"""`init`: a starter config, or a shipped example with the files that it names."""

from importlib import resources

from phenorm_spark.config.examples import example_files
from phenorm_spark.errors import InputError
from phenorm_spark.locations import FileLocation, folder_of, local_path, name_of, within
from phenorm_spark.readers import storage
from phenorm_spark.writers.files import check_destination, replacing


def init(to: FileLocation | None, layout: str | None, example: str | None) -> list[str]:
    """Write the files and return where they are, the main one first. No file that exists is changed."""
    if example is not None and layout is not None:
        raise InputError("Give --layout or --example, not both.")
    (name, content), *others = (_starter(layout or "wide") if example is None else example_files(example)).items()
    main = _place(to, name)
    if storage.exists(main):
        raise InputError(f"{main} exists already, and was left as it is.")
    files = {within(folder_of(main), relative): other for relative, other in others}
    if within(folder_of(main), name_of(main)) in files:
        raise InputError(f"The example has another file named {name_of(main)}. Choose another name.")
    missing = {place: other for place, other in files.items() if not storage.exists(place)} | {main: content}
    for place, other in files.items():
        if place not in missing and storage.read_start(place, len(other) + 1) != other:
            raise InputError(f"{place} exists already and is not the example's, so nothing was written.")
    for place in missing:
        check_destination(place)
    for place, wanted in missing.items():
        with replacing(place) as draft:
            draft.write_bytes(wanted)
    return [main, *files]


def _starter(layout: str) -> dict[str, bytes]:
    if layout not in ("wide", "events"):
        raise InputError("--layout must be wide or events. For OMOP or MEDS, start from events.")
    return {"phenotype.toml": resources.files("phenorm_spark.config").joinpath(f"starter_{layout}.toml").read_bytes()}


def _place(to: FileLocation | None, name: str) -> str:
    """In a folder, the file keeps its own name."""
    if to is None:
        return name
    path = local_path(to)
    if path is not None:
        return str(path / name if path.is_dir() else path)
    entry = storage.stat(str(to))
    return within(to, name) if entry and entry.is_folder else str(to)
