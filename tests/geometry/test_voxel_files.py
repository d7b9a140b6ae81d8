"""The axes, the spacing and the numbers of voxels, as each program stores them."""

import json

import h5py
import numpy as np
import pytest
from PIL import Image
from test_readers import volumes
from test_sources import centres, mesh_of, npy

import vme_fenicsx as vme

# One voxel is marked, and its centre is at (2.5, 0.5, 1.5).
ARRAY = np.ones((4, 3, 2), dtype=np.uint8)
ARRAY[2, 0, 1] = 2
MARKED = np.array([[2.5, 0.5, 1.5]])


def dataset(folder, array, labels="", **attributes):
    with h5py.File(folder / "a.h5", "w") as file:
        file["volume/cells/phases"] = array
        file["volume/cells/phases"].attrs.update(attributes)
        for axis, label in zip(file["volume/cells/phases"].dims, labels, strict=False):
            axis.label = label
    return folder / "a.h5"


@pytest.mark.parametrize(
    ("array", "notes"),
    [
        (ARRAY.T, {"permute_order": np.bytes_("zyx")}),
        (ARRAY.T[..., None], {"TupleDimensions": [4, 3, 2]}),
        (ARRAY.T[..., None], {"axistags": json.dumps({"axes": [{"key": k} for k in "zyxc"]})}),
        (ARRAY.transpose(1, 2, 0), {"labels": "yzx"}),
        (ARRAY.transpose(2, 0, 1), {"axes": ["z", "x", "y"]}),
    ],
)
def test_the_stored_order_of_axes_is_followed(tmp_path, array, notes):
    assert centres(mesh_of(dataset(tmp_path, array, **notes), size=4), 2) == pytest.approx(MARKED)


def test_the_order_is_asked_for_if_a_dataset_does_not_say(tmp_path):
    with pytest.raises(vme.InputError, match=r'cell\.axes = "xyz" .* or "zyx"'):
        mesh_of(dataset(tmp_path, ARRAY.T))
    for path in (tmp_path / "a.h5", npy(tmp_path, ARRAY.T)):
        assert centres(mesh_of(path, size=4, axes="zyx"), 2) == pytest.approx(MARKED)


def stack(folder, description, **options):
    first, second = (Image.fromarray(ARRAY[:, ::-1, z].T) for z in range(2))
    options |= {"description": description, "save_all": True, "append_images": [second]}
    first.save(folder / "a.tif", **options)
    return folder / "a.tif"


def dream3d(folder):
    path = dataset(folder, ARRAY.T[..., None], TupleDimensions=[4, 3, 2])
    with h5py.File(path, "a") as file:
        file["volume/_SIMPL_GEOMETRY/SPACING"] = [0.5, 0.25, 2]
    return path


IMAGEJ, RESOLUTION = "ImageJ=1.54f\nimages=2\nslices=2\n", {"x_resolution": 2, "y_resolution": 4}
OME = '<OME><Pixels SizeZ="2" PhysicalSizeX="0.5" PhysicalSizeY="0.25" PhysicalSizeZ="2000" '


@pytest.mark.parametrize(
    "write",
    [
        lambda folder: stack(folder, f"{IMAGEJ}unit=mm\nspacing=2\n", **RESOLUTION),
        lambda folder: stack(folder, f"{IMAGEJ}unit=mm\nzunit=cm\nspacing=0.2\n", **RESOLUTION),
        lambda folder: stack(folder, f'{OME} PhysicalSizeZUnit="nm"/></OME>'),
        lambda folder: dataset(folder, ARRAY.T, element_size_um=[2, 0.25, 0.5]),
        dream3d,
    ],
)
def test_the_stored_spacing_gives_the_sides_or_their_proportions(tmp_path, write):
    path = write(tmp_path)
    for keys, sides in (
        ({}, [2, 0.75, 4]),
        ({"size": 1}, [1, 0.375, 2]),
        ({"size": [1, 2, 3]}, [1, 2, 3]),
        ({"spacing": 1}, [4, 3, 2]),
    ):
        assert np.diag(mesh_of(path, **keys).lattice) == pytest.approx(sides)


def test_a_resolution_for_print_gives_only_proportions(tmp_path):
    Image.fromarray(ARRAY[..., 0].T).save(tmp_path / "a.tif", dpi=(300, 150))
    assert np.diag(mesh_of(tmp_path / "a.tif").lattice) == pytest.approx([1, 1.5])


def test_pages_that_are_not_one_stack_are_refused(tmp_path):
    with pytest.raises(vme.InputError, match="not the layers of one stack"):
        mesh_of(stack(tmp_path, "ImageJ=1.54f\nimages=6\nchannels=2\nslices=3\n"))


def test_a_mask_has_its_stored_numbers_though_zero_is_shown_white(tmp_path):
    Image.fromarray(np.pad(np.zeros((2, 2), np.uint8), 1, constant_values=255)).save(
        path := tmp_path / "a.tif"
    )
    photometric = bytes.fromhex("0601 0300 01000000")
    path.write_bytes(path.read_bytes().replace(photometric + b"\1", photometric + b"\0"))
    assert volumes(mesh_of(path, void=0)) == pytest.approx({"255": 12 / 16})
    assert volumes(mesh_of(path, void=255, pixels="shown")) == pytest.approx({"0": 12 / 16})


def test_a_palette_gives_colours_or_labels_as_the_materials_are_named(tmp_path):
    image = Image.frombytes("P", (2, 2), bytes([0, 1, 2, 1]))
    image.putpalette([0, 0, 0, 255, 0, 0, 0, 255, 0])
    image.save(path := tmp_path / "a.png")
    for names in (["1", "2"], [str(0xFF0000), str(0x00FF00)]):
        expected = dict(zip(names, [0.5, 0.25], strict=True))
        assert volumes(mesh_of(path, names, void=0)) == pytest.approx(expected)
