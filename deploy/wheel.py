"""The installed h2sync as a wheel, so that an image or another machine needs no checkout."""

import base64
import hashlib
import io
import zipfile
from importlib import metadata, resources, util
from pathlib import Path

_PACKAGES = (
    *("agents", "api", "cli", "common", "coordinator", "deploy"),
    *("design", "monitor", "scenario", "wire"),
)
_CONTENTS = ("*.py", "py.typed", "*.toml", "static/*")
_WHEEL = "Wheel-Version: 1.0\nGenerator: h2sync\nRoot-Is-Purelib: true\nTag: py3-none-any\n"


def own_wheel() -> tuple[str, bytes]:
    """The wheel's file name and content. The same source gives the same bytes."""
    installed = metadata.distribution("h2sync")
    stem = f"h2sync-{installed.version}"
    top = resources.files("h2sync")
    files = {f"h2sync/{name}": (top / name).read_bytes() for name in ("__init__.py", "py.typed")}
    for package in _PACKAGES:
        # In an editable install the packages have no common parent folder.
        spec = util.find_spec(f"h2sync.{package}")
        if spec is None or spec.origin is None:
            raise ModuleNotFoundError(f"h2sync.{package} is not installed")
        folder = Path(spec.origin).parent
        for path in sorted(path for pattern in _CONTENTS for path in folder.rglob(pattern)):
            files[f"h2sync/{package}/{path.relative_to(folder).as_posix()}"] = path.read_bytes()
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


def _digest(data: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(data).digest()).rstrip(b"=").decode()
