"""Gmsh's geometry scripts, which are meshed once they are known to do nothing else."""

import re
import tempfile
from pathlib import Path

from vme_fenicsx.errors import InputError
from vme_fenicsx.geometry.readers.msh import open_in_gmsh
from vme_fenicsx.geometry.readers.raw import UNTAGGED, RawMesh, beside, read_bytes, read_source

_REFUSED = {
    "can call the system": "System SystemCall NonBlockingSystemCall OnelabRun Solver "
    "ExternalProcess CommandLine Plugin SendToServer",
    "can spell a command that calls the system": "StringToName S2N",
    "writes files": "Save Print CreateDir RenameFile DeleteFile SetName",
    "opens a file that cannot be checked; only Include, Merge and ShapeFromFile with the plain "
    "name of a .geo, STEP, IGES or BREP file are followed": "Include Merge MergeWithBoundingBox "
    "ShapeFromFile FileName",
}
_CAD = (".step", ".stp", ".iges", ".igs", ".brep")
_HARMLESS_OPTIONS = "Terminal|Verbosity|NumThreads|ExpertMode|AbortOnError|Axes|SmallAxes|Color"
# To pass over a branch or a macro, Gmsh looks for these words without regard to quotes.
_CLOSERS = ("EndIf", "ElseIf", "Else", "EndFor", "Return")
_WORD_START = "(?:(?<![A-Za-z_])|" + "|".join(f"(?<={word})" for word in _CLOSERS) + ")"
_STRING = r"""(?:"[^"\n]*"|'[^'\n]*')"""
_MOST_FILES = 100
_LONGEST_LINE = 1500


def read_geo(path: Path) -> RawMesh:
    """The mesh of a script, in the highest dimension that it has."""
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder) / "cell.geo"
        # Gmsh gets the very text that was checked. The space keeps it from seeing another format.
        script.write_text(f" {_short_lines(_checked(path, script.parent, []))}\n", "utf-8")
        raw = open_in_gmsh(script)
    # Gmsh saves only what is in a physical group, and scripts rely on that to leave voids.
    dim = max((block.dim for block in raw.blocks), default=0)
    solids = [block for block in raw.blocks if block.dim == dim]
    bare = [block for block in solids if (block.tags == UNTAGGED).all()]
    if len(bare) in (0, len(solids)):
        return raw
    warning = (
        f"{path.name} leaves {sum(len(block.nodes) for block in bare)} elements untagged (in no "
        "physical group). They are left out, as they are when Gmsh saves the mesh."
    )
    kept = [block for block in raw.blocks if (block.tags != UNTAGGED).any()]
    return RawMesh(raw.points, kept, raw.names, (warning,))


def _short_lines(text: str) -> str:
    """Gmsh reads a long line in parts, and a loop or a macro could resume within a string."""

    def cut(line: re.Match[str]) -> str:
        return re.sub(f"{_STRING}|[,;]", lambda m: m[0] + "\n" * (m[0] in ",;"), line[0])

    text = re.sub(_STRING, r" \g<0> ", text)
    text = re.sub(f"(?m)^.{{{_LONGEST_LINE},}}", cut, text)
    if max(map(len, text.split("\n"))) > _LONGEST_LINE:
        raise InputError(f"it has an expression of over {_LONGEST_LINE} characters. Break the line")
    return text


def _checked(path: Path, folder: Path, opened: list[Path]) -> str:
    """A script without comments, with those that it includes in place, and CAD files copied."""
    opened.append(path)
    if len(opened) > _MOST_FILES:
        raise InputError(f"it includes over {_MOST_FILES} files, or includes itself")

    def blank(match: re.Match[str]) -> str:
        return " " + "\n" * match[0].count("\n") if match[0][0] == "/" else match[0]

    text = read_source(path)
    text = re.sub(rf"{_STRING}|//[^\n]*|/\*.*?\*/", blank, text, flags=re.DOTALL)
    opening = rf"\b(?:Include|Merge)\s*({_STRING})\s*;|\bShapeFromFile\s*\(\s*({_STRING})\s*\)"
    followed = {}

    def hide(match: re.Match[str]) -> str:
        """Blank strings, and the commands that are followed, keeping every position."""
        name = (match[1] or match[2] or "")[1:-1]
        if Path(name).suffix.lower() in _CAD or (match[1] and name.lower().endswith(".geo")):
            followed[match.span()] = beside(path, name), bool(match[1])
        elif name:
            return match[0]
        if any(word in match[0] for word in _CLOSERS) or match[0][-2] == "\\":
            raise InputError(
                f"{path.name} is refused: the string {match[0]:.60} could hide a command that "
                "calls the system. Reword it"
            )
        return re.sub(r"[^\n]", " " if name else "`", match[0])

    _refuse_commands(path, re.sub(f"{opening}|{_STRING}", hide, text))
    for (start, end), (file, whole) in reversed(followed.items()):
        if file.suffix.lower() == ".geo":
            inner = _checked(file, folder, opened)
        else:
            opened.append(file)
            copy = folder / f"part{len(opened)}{file.suffix.lower()}"
            copy.write_bytes(read_bytes(file))
            inner = f'Merge "{copy.name}";' if whole else f'ShapeFromFile("{copy.name}")'
        text = f"{text[:start]} {inner} {text[end:]}"
    return text


def _refuse_commands(path: Path, code: str) -> None:
    rules = {
        rf"{_WORD_START}(?:{'|'.join(words.split())})(?![A-Za-z0-9_])": reason
        for reason, words in _REFUSED.items()
    }
    rules |= {
        rf"{_WORD_START}Printf\b(?=[^;]*[)\]]\s*>)": "writes a file with >",
        rf"{_WORD_START}General\b(?!\s*\.\s*(?:{_HARMLESS_OPTIONS})\b)": "has options that can "
        "write files or call the system",
        r"""["']|/\*|[\x00-\x08]""": "is not closed, or is not text",
    }
    for pattern, reason in rules.items():
        if found := re.search(pattern, code, re.ASCII):
            line = code.count("\n", 0, found.start()) + 1
            raise InputError(
                f"it is refused, since {found[0]!r} on line {line} of {path.name} {reason}. "
                "Remove that, or mesh the script yourself and give the .msh file"
            )
