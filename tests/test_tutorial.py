import re
import shlex
import shutil

import pytest
from support import ROOT, launch, vme_command

NUMBER = r"-?\d+\.?\d*(?:e-?\d+)?"


def test_the_tutorial_prints_what_it_says(tmp_path):
    page = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")
    shutil.copytree(ROOT / "meshes", tmp_path / "meshes")
    printed = ""
    for language, block in re.findall(r"```(\w+)\n(.*?)```", page, flags=re.DOTALL):
        if language == "toml":
            with open(tmp_path / "crystal.toml", "a") as case:
                print(block, file=case)
        elif language == "text":
            for line in block.splitlines():
                pattern = f"({NUMBER})".join(map(re.escape, re.split(NUMBER, line)))
                expected = pytest.approx([float(x) for x in re.findall(NUMBER, line)], rel=0.005)
                found = [list(map(float, m.groups())) for m in re.finditer(pattern, printed)]
                assert expected in found, printed
        else:
            for command in block.splitlines() if language == "sh" else [None]:
                if command:
                    done = vme_command(*shlex.split(command)[1:], cwd=tmp_path)
                else:
                    done = launch("-c", block, cwd=tmp_path)
                assert done.returncode == 0 and "warning" not in done.stderr, done.stderr
                printed = done.stdout
    assert float(printed.splitlines()[-1].split()[2]) == pytest.approx(1e-3, rel=0.5)
    for path in re.findall(r"`(results/[^`]+)`", page):
        assert (tmp_path / path).exists()
