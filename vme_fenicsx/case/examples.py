"""The example cases that come with the package. The first line of each says what it is."""

import tomllib
from importlib import resources
from pathlib import Path

from vme_fenicsx.errors import InputError, suggestion

_FOLDER = resources.files("vme_fenicsx") / "examples"


def list_examples() -> dict[str, str]:
    """What each example is, by name."""
    cases = sorted((f for f in _FOLDER.iterdir() if f.name.endswith(".toml")), key=lambda f: f.name)
    return {
        case.name.removesuffix(".toml"): case.read_text("utf-8").partition("\n")[0].lstrip("# ")
        for case in cases
    }


def write_example(name: str, folder: Path) -> list[Path]:
    """Write an example's case and then its mesh, if it has one, and return their paths.

    A file that is there already is accepted if it is the same, and is never replaced.
    """
    examples, stem = list_examples(), name.lower().replace("_", "-").removesuffix(".toml")
    if stem not in examples:
        raise InputError(f"There is no example '{name}'. {suggestion(stem, examples)}")
    case = f"{stem}.toml"
    mesh = tomllib.loads((_FOLDER / case).read_text("utf-8"))["cell"].get("mesh")
    files = {folder / file: (_FOLDER / file).read_bytes() for file in (case, mesh) if file}
    try:
        missing = [path for path in files if not (path.exists() or path.is_symlink())]
        for path, content in files.items():
            if path not in missing and not (path.is_file() and path.read_bytes() == content):
                raise InputError(
                    f"{path} exists and differs from the example, so nothing was written. Name "
                    f"another folder: vme new {stem} DIR."
                )
        folder.mkdir(parents=True, exist_ok=True)
        for path in missing:
            with open(path, "xb") as file:
                file.write(files[path])
    except OSError as error:
        raise InputError(f"The example cannot be written in {folder}: {error.strerror}.") from None
    return list(files)
