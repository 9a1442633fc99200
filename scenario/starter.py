"""The commented scenario that a new user starts from."""

import os
from pathlib import Path

from h2sync.common.errors import ScenarioError


def write_starter(path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a commented scenario that runs as it is. A file that exists stays, unless asked."""
    path = Path(path)
    if path.suffix.lower() == ".json":
        raise ScenarioError(f"{path}: JSON cannot hold the comments: choose a name ending in .toml")
    text = Path(__file__).with_name("starter.toml").read_bytes()
    try:
        if path.is_dir():
            raise ScenarioError(
                f"{path} is a folder: name a file, such as {path / 'scenario.toml'}"
            )
        with path.open("wb" if overwrite else "xb") as file:
            file.write(text)
    except FileExistsError:
        raise ScenarioError(f"{path} exists: choose another name, or pass --force") from None
    except OSError as error:
        raise ScenarioError(f"{path} cannot be written: {error.strerror}") from None
