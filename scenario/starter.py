"""The commented scenario that a new user starts from."""

import os
from pathlib import Path

from h2sync.common.errors import ScenarioError


def write_starter(path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a commented scenario that runs as it is, as `h2sync init` does.

    Parameters
    ----------
    path : str or path-like
        The TOML file to write.
    overwrite : bool
        Whether a file that exists may be replaced.

    Raises
    ------
    ScenarioError
        The file exists, or cannot be written.

    Examples
    --------
    >>> from h2sync.scenario import load, write_starter
    >>> write_starter("carts.toml")
    >>> len(load("carts.toml").agents)
    4
    """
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
