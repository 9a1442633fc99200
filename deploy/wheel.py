"""The installed h2sync as a wheel, so that an image or another machine needs no checkout."""

import base64
import hashlib
import io
import re
import tomllib
import zipfile
from collections.abc import Iterator
from importlib import metadata, resources
from pathlib import Path

_WHEEL = "Wheel-Version: 1.0\nGenerator: h2sync\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
_REQUIREMENT = re.compile(r"([\w.-]+)\s*(?:\[([^\]]*)\])?")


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
    record = f"{stem}.dist-info/RECORD"
    rows = [f"{name},sha256={_digest(data)},{len(data)}\n" for name, data in files.items()]
    files[record] = "".join([*rows, f"{record},,\n"]).encode()
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, data in files.items():
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    return f"{stem}-py3-none-any.whl", content.getvalue()


def own_constraints() -> str:
    """A constraints file for pip, with the installed version of all that h2sync depends on."""
    pins: dict[str, str] = {}
    waiting, seen = [("h2sync", "")], set()
    while waiting:
        name, extra = waiting.pop()
        name = re.sub(r"[-_.]+", "-", name).lower()
        if (name, extra) in seen:
            continue
        seen.add((name, extra))
        try:
            installed = metadata.distribution(name)
        except metadata.PackageNotFoundError:
            continue  # It is for another platform.
        # A local suffix names a build that no index offers.
        pins[name] = installed.version.partition("+")[0]
        for line in installed.requires or ():
            extras = re.findall(r"""extra\s*==\s*["']([^"']+)""", line)
            if (not extras or extra in extras) and (found := _REQUIREMENT.match(line)):
                waiting += [(found[1], each.strip()) for each in (found[2] or "").split(",")]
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


def _digest(data: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(data).digest()).rstrip(b"=").decode()
