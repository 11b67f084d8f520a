"""Where our files live, and how outputs appear whole or not at all."""

import json
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from neurodec.errors import NeurodecError


def bundled(relative: str) -> Path:
    """A path under `firmware/` or `hardware/profiles/`, in a wheel or in a checkout."""
    package = Path(__file__).parent
    in_wheel = package / "_bundled" / relative
    return in_wheel if in_wheel.exists() else package.parent / relative


def cache_directory() -> Path:
    """The folder for builds that can be made again; `NEURODEC_CACHE` moves it."""
    if chosen := os.environ.get("NEURODEC_CACHE"):
        return Path(chosen).absolute()
    from platformdirs import user_cache_path

    return user_cache_path("neurodec")


def existing_file(path: str | os.PathLike[str], what: str) -> Path:
    """`path`, once it is known to be a readable file with something in it."""
    path = Path(path)
    if path.is_dir():
        raise NeurodecError(f"{path} is a folder. Give the path of the {what} file.")
    if not path.exists():
        raise NeurodecError(f"The {what} file {path} does not exist. Check the path.")
    if not os.access(path, os.R_OK):
        raise NeurodecError(f"The {what} file {path} may not be read. Check its permissions.")
    if path.stat().st_size == 0:
        raise NeurodecError(f"The {what} file {path} is empty. Copy or export it again.")
    return path


def check_version(found: Any, newest: int, source: object) -> None:
    """Refuse a stored format that this release does not know."""
    if type(found) is not int or found < 1:
        raise NeurodecError(
            f"{source} is damaged: its format version is {found!r}, which no release writes. "
            "Copy it again, or make it anew."
        )
    if found > newest:
        raise NeurodecError(
            f"{source} has format version {found!r}, and this neurodec reads up to {newest}. "
            "Upgrade neurodec to open it."
        )


def refuse_overwriting(output: Path, *inputs: str | os.PathLike[str] | None) -> None:
    """Refuse an output file that is one of the command's own inputs."""
    for source in filter(None, inputs):
        if output.exists() and os.path.exists(source) and output.samefile(source):
            raise NeurodecError(f"The output {output} is also an input. Choose another name.")


def _cannot_write(path: Path, error: OSError) -> NeurodecError:
    return NeurodecError(f"Cannot write {path}: {error.strerror or error}. Choose another place.")


@contextmanager
def atomic_file(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path, with the same suffix, that replaces `path` on success."""
    path = Path(os.path.realpath(path))
    if path.exists() and not path.is_file():
        raise NeurodecError(f"{path} is a folder or a device. Give a file name for the output.")
    partial = path.with_name(f".partial-{os.urandom(6).hex()}{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.touch()
    except OSError as error:
        raise _cannot_write(path, error) from error
    try:
        yield partial
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def atomic_directory(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary folder whose files move into `path` on success.

    Files of the same name are replaced. Whatever else the user keeps in `path` stays.
    """
    path = Path(os.path.realpath(path))
    if path.exists() and not path.is_dir():
        raise NeurodecError(f"{path} is a file. Give a folder for the output.")
    partial = (path if path.exists() else path.parent) / f".partial-{os.urandom(6).hex()}"
    try:
        partial.mkdir(parents=True)
    except OSError as error:
        raise _cannot_write(path, error) from error
    try:
        yield partial
        if not path.exists():
            partial.rename(path)
            return
        written = [file for file in partial.rglob("*") if file.is_file()]
        moves = {file: path / file.relative_to(partial) for file in written}
        for destination in moves.values():
            if destination.is_dir():
                raise NeurodecError(f"{destination} is a folder. Choose another output folder.")
            destination.parent.mkdir(parents=True, exist_ok=True)
        for file, destination in moves.items():
            os.replace(file, destination)
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def to_json(document: Mapping[str, Any]) -> str:
    """Strict JSON. NumPy values become plain ones, and NaN is an error."""

    def plain(value: Any) -> Any:
        return os.fspath(value) if isinstance(value, os.PathLike) else value.tolist()

    return json.dumps(document, indent=2, allow_nan=False, default=plain)


def write_json(path: str | os.PathLike[str], document: Mapping[str, Any]) -> None:
    with atomic_file(path) as partial:
        partial.write_text(to_json(document) + "\n", encoding="utf-8")
