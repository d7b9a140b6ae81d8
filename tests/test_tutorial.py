import re
import shlex
import shutil

import pytest
from support import ROOT, launch, vme_command

NUMBER = r"-?\d+\.?\d*(?:e[-+]?\d+)?"


def follow(name, case_name, folder, tolerance=0.005):
    """Do what a page says, compare what is printed with the page, and return the last output."""
    page = (ROOT / "docs" / f"{name}.md").read_text(encoding="utf-8")
    printed = ""
    for language, block in re.findall(r"```(\w+)\n(.*?)```", page, flags=re.DOTALL):
        if language == "toml":
            with open(folder / case_name, "a") as case:
                print(block, file=case)
        elif language == "text":
            for line in block.splitlines():
                pattern = f"({NUMBER})".join(map(re.escape, re.split(NUMBER, line)))
                numbers = [float(x) for x in re.findall(NUMBER, line)]
                found = [list(map(float, m.groups())) for m in re.finditer(pattern, printed)]
                assert pytest.approx(numbers, rel=tolerance) in found, printed
        else:
            for command in block.splitlines() if language == "sh" else [None]:
                if command:
                    done = vme_command(*shlex.split(command)[1:], cwd=folder)
                else:
                    done = launch("-c", block, cwd=folder)
                assert done.returncode == 0 and "warning" not in done.stderr, done.stderr
                printed = done.stdout + done.stderr * (command or "").startswith("vme crush")
    for path in re.findall(r"`(results/[^`]+)`", page):
        assert (folder / path).exists()
    return printed


@pytest.mark.slow
def test_the_tutorial_on_waves_prints_what_it_says(tmp_path):
    shutil.copytree(ROOT / "meshes", tmp_path / "meshes")
    printed = follow("tutorial", "crystal.toml", tmp_path)
    assert float(printed.splitlines()[-1].split()[2]) == pytest.approx(1.5e-3, rel=0.5)


@pytest.mark.slow
def test_the_tutorial_on_crushing_prints_what_it_says(tmp_path):
    # Buckling and friction magnify the round-off by which machines differ.
    assert "first peak" in follow("tutorial-crush", "pad.toml", tmp_path, tolerance=0.05)


@pytest.mark.slow
def test_the_tutorial_on_tunable_gaps_prints_what_it_says(tmp_path):
    assert "Poisson" in follow("tutorial-gaps", "holes.toml", tmp_path)


@pytest.mark.slow
def test_the_tutorial_on_ones_own_files_prints_what_it_says(tmp_path):
    assert "crush.pdf" in follow("tutorial-own", "own.toml", tmp_path, tolerance=0.03)
