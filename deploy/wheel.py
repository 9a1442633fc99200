"""The installed h2sync as a wheel, so that an image or another machine needs no checkout."""

import tempfile
import tomllib
import zipfile
from collections.abc import Iterator
from importlib import metadata, resources
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from wheel.wheelfile import WheelFile

_WHEEL = "Wheel-Version: 1.0\nGenerator: h2sync\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
_IMAGE = {"sys_platform": "linux", "platform_system": "Linux", "os_name": "posix"}


def own_wheel() -> tuple[str, bytes]:
    """The wheel's file name and content. The same source gives the same bytes."""
    installed = metadata.distribution("h2sync")
    stem = f"h2sync-{installed.version}"
    files = {name: path.read_bytes() for name, path in sorted(_own_files())}
    described = {
        "METADATA": installed.read_text("METADATA") or installed.read_text("PKG-INFO"),
        "entry_points.txt": installed.read_text("entry_points.txt"),
        "WHEEL": _WHEEL,
    }
    files |= {f"{stem}.dist-info/{name}": (text or "").encode() for name, text in described.items()}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"{stem}-py3-none-any.whl")
        with _TimelessWheel(path, "w") as archive:
            for name, data in files.items():
                archive.writestr(name, data)
        return path.name, path.read_bytes()


class _TimelessWheel(WheelFile):  # type: ignore[misc]
    """Dates no entry, not even the RECORD that the library adds."""

    def writestr(self, name: str, data: bytes | str) -> None:
        super().writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)


def own_constraints() -> str:
    """A constraints file for pip, with the installed version of all that h2sync depends on."""
    pins: dict[str, str] = {}
    waiting, seen = [("h2sync", "")], set()
    while waiting:
        name, extra = waiting.pop()
        name = canonicalize_name(name)
        if (name, extra) in seen:
            continue
        seen.add((name, extra))
        try:
            installed = metadata.distribution(name)
        except metadata.PackageNotFoundError:
            continue  # It is for another platform.
        # A local suffix names a build that no index offers.
        pins[name] = installed.version.partition("+")[0]
        for needed in map(Requirement, installed.requires or ()):
            if needed.marker is None or any(
                needed.marker.evaluate({"extra": extra, **system}) for system in ({}, _IMAGE)
            ):
                waiting += [(needed.name, each) for each in ("", *needed.extras)]
    del pins["h2sync"]
    return "".join(f"{name}=={version}\n" for name, version in sorted(pins.items()))


def _own_files() -> Iterator[tuple[str, Path]]:
    """Each file of the package, under its name in a wheel."""
    top = Path(str(resources.files("h2sync")))
    if top.name == "h2sync":
        for path in top.rglob("*"):
            name = path.relative_to(top.parent)
            if path.is_file() and "__pycache__" not in name.parts:
                yield name.as_posix(), path
        return
    # In an editable install, the checkout's own settings say what a build would take.
    project = tomllib.loads((top.parent / "pyproject.toml").read_text("utf-8"))
    settings = project["tool"]["setuptools"]
    for package, place in settings["package-dir"].items():
        folder = top.parent / place
        for pattern in ("*.py", *settings["package-data"]["*"]):
            for path in folder.rglob(pattern):
                yield "/".join([*package.split("."), *path.relative_to(folder).parts]), path
