"""The frames, as ParaView itself reads them."""

import os
import shutil
import subprocess

import numpy as np
import pytest
from support import strip, vme_command, write_case

import vme_fenicsx as vme

# The system's own, as from Debian's python3-paraview. It has another Python than ours.
PVPYTHON = shutil.which("pvpython", path=os.defpath)
READ = """
import sys
import numpy
from paraview import servermanager, simple
from vtkmodules.util.numpy_support import vtk_to_numpy

reader = simple.OpenDataFile(sys.argv[1])
times = list(reader.TimestepValues)
reader.UpdatePipeline(times[-1])
grid = servermanager.Fetch(reader)
data = (grid.GetPointData(), grid.GetCellData())
arrays = [part.GetArray(n) for part in data for n in range(part.GetNumberOfArrays())]
found = {array.GetName(): vtk_to_numpy(array) for array in arrays}
numpy.savez(sys.argv[2], times=times, points=vtk_to_numpy(grid.GetPoints().GetData()), **found)
"""


@pytest.mark.slow
@pytest.mark.skipif(not PVPYTHON, reason="needs the system's pvpython")
@pytest.mark.parametrize("element", ["triangle", "hexahedron"])
def test_paraview_reads_the_frames_of_two_ranks_as_pyvista_does(element, tmp_path):
    case = strip(tmp_path, element)
    case["output"]["frames"], case["time"] = 2, {"end": 0.2}
    case["method"] = {"name": "dns"}
    out, script, saved = tmp_path / "out", tmp_path / "read.py", tmp_path / "read.npz"
    done = vme_command("run", write_case(tmp_path / "case.toml", case), "--out", out, ranks=2)
    assert done.returncode == 0, done.stderr
    script.write_text(READ)
    line, env = (
        [PVPYTHON, script, out / "fields.pvd", saved],
        {"PATH": os.defpath, "HOME": tmp_path},
    )
    subprocess.run(line, env=env, check=True, timeout=300)
    result, read = vme.Result(out), np.load(saved)
    frame = result.frame(-1)
    assert read["times"] == pytest.approx(result.times) and frame["displacement"].any()
    assert np.array_equal(read["points"], frame.points)
    for name in frame.array_names:
        assert np.array_equal(read[name], frame[name]), name
