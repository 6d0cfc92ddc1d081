"""Unobserved pixels read as NaN and are written back as they were, on any grid."""

import threading

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy.ndimage import map_coordinates

from ered_onnx._files.images import check_output, create_image, open_image, read_array
from ered_onnx._grid import Grid
from ered_onnx.errors import OutputError

rasterio = pytest.importorskip("rasterio")
pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
PLACE = {"crs": "EPSG:32631", "transform": rasterio.Affine(10, 1, 500_000, 2, -10, 5_800_000)}
GRIDS = [Grid(), Grid.enlarged(2), Grid(3), Grid(4, (0.25, 2.0))]
HOLES = np.random.default_rng(0).random((12, 14)) < 0.3


def fill(source, target, grid, value=0.5, at_holes=None):
    """Write one value everywhere, or another at the holes, and return the notes."""
    with open_image(source) as image, create_image(target, image, grid) as writer:
        for page in image.pages:
            holes = np.isnan(nearest(page[:, :], grid))
            whole = np.where(holes, value if at_holes is None else at_holes, value)
            for band in np.array_split(whole.astype(np.float32), 5):
                writer.write(band)
        return " ".join(check_output(target, image, grid.scale))


def positions(grid, shape):
    return [(np.arange(n * grid.scale) - grid.offset[a]) / grid.scale for a, n in enumerate(shape)]


def nearest(array, grid):
    rows, cols = (np.floor(x + 0.5).astype(int) for x in positions(grid, array.shape[:2]))
    return array.take(rows, 0, mode="clip").take(cols, 1, mode="clip")


def raster(path, values, **options):
    height, width, count = values.shape
    with rasterio.open(
        path, "w", "GTiff", width, height, count, dtype=values.dtype, **options
    ) as f:
        f.write(np.moveaxis(values, 2, 0))


@pytest.mark.parametrize("grid", GRIDS[::2])
@pytest.mark.parametrize(
    ("dtype", "stored", "declared"),
    [
        ("f4", -9999, -9999),
        ("f4", np.nan, np.nan),
        ("f4", np.inf, None),
        ("f4", np.finfo("f4").min, -3.40282e38),
        ("f8", np.finfo("f8").min, None),
        ("i2", -32768, -32768),
        ("u1", 0, 0),
    ],
)
def test_holes_come_back(tmp_path, grid, dtype, stored, declared):
    values = np.where(HOLES, stored, 7).astype(dtype)
    source, target = tmp_path / "in.tif", tmp_path / "out.tif"
    raster(source, values[..., None], nodata=declared, **PLACE)
    np.testing.assert_array_equal(np.isnan(read_array(source)), HOLES)
    white = 1 if dtype[0] == "f" else np.iinfo(dtype).max
    for given in (0.25, np.nan):
        fill(source, target, grid, 1, given)
        expected = nearest(np.where(HOLES, values, white), grid)
        np.testing.assert_array_equal(tifffile.imread(target), expected)
    assert "are black" in fill(source, tmp_path / "out.png", grid, 1)
    np.testing.assert_array_equal(read_array(tmp_path / "out.png"), nearest(~HOLES, grid))
    fill(source, tmp_path / "out.npy", grid)
    np.testing.assert_array_equal(~np.isfinite(np.load(tmp_path / "out.npy")), nearest(HOLES, grid))


def test_a_colour_pixel_is_a_hole_as_a_whole(tmp_path):
    values = np.array([[[0, 0, 0], [0, 0.5, 0], [0.5, np.nan, 0.25], [-2, 3, 1]]], "f4")
    raster(tmp_path / "in.tif", values, nodata=0, photometric="RGB", **PLACE)
    seen = read_array(tmp_path / "in.tif")
    assert np.isnan(seen[0, ::2]).all()
    np.testing.assert_array_equal(seen[0, 1::2], values[0, 1::2])
    fill(tmp_path / "in.tif", tmp_path / "out.tif", Grid(), 9)
    values[0, 1::2] = 9
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.tif"), values)


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("given", [None, np.nan])
def test_hidden_colours_never_show(tmp_path, grid, given):
    pixels = np.where(HOLES[..., None], [255, 0, 9, 0], [51, 51, 51, 255]).astype(np.uint8)
    Image.fromarray(pixels).save(tmp_path / "in.png")
    fill(tmp_path / "in.png", tmp_path / "out.png", grid, 0.2, given)
    with Image.open(tmp_path / "out.png") as image:
        written = np.asarray(image)
    where = np.meshgrid(*positions(grid, HOLES.shape), indexing="ij")
    alpha = map_coordinates(pixels[..., 3] * 1.0, where, order=1, mode="nearest")
    np.testing.assert_allclose(written[..., 3], alpha, atol=0.51)
    assert (written[written[..., 3] > 0, :3] == 51).all()
    assert (written[written[..., 3] == 0, :3] == [255, 0, 9]).all()
    assert "transparent" in fill(tmp_path / "in.png", tmp_path / "out.jpg", grid, 0.2, given)
    assert np.ptp(read_array(tmp_path / "out.jpg"), axis=2).max() < 0.02


def test_premultiplied_colours_are_restored_straight(tmp_path):
    alpha = np.linspace(0, 1, 14, dtype="f4") * ~HOLES
    pixels = np.dstack([alpha / 2] * 3 + [alpha])
    tifffile.imwrite(tmp_path / "in.tif", pixels, photometric="rgb", extrasamples=[1])
    assert (read_array(tmp_path / "in.tif")[alpha > 0] == 0.5).all()
    fill(tmp_path / "in.tif", tmp_path / "out.tif", Grid.enlarged(2))
    written = tifffile.imread(tmp_path / "out.tif")
    np.testing.assert_allclose(written[..., 0], written[..., 3] / 2, atol=1e-6)


@pytest.mark.parametrize("grid", GRIDS[1:])
@pytest.mark.parametrize("by", ["transform", "gcps", "rpcs"])
def test_the_map_and_the_mask_follow_the_grid(tmp_path, grid, by):
    corners = [(0, 0), (0, 14), (12, 0), (12, 14)]
    points = [rasterio.control.GroundControlPoint(r, c, c / 100, 50 - r / 90) for r, c in corners]
    one, east, north = np.eye(20)[:3].tolist()
    rpcs = rasterio.rpc.RPC(0, 100, 50, 1, one, north, 6, 6, 5, 1, one, east, 7, 7)
    place = {"transform": PLACE, "gcps": {"gcps": points, "crs": "EPSG:4326"}}.get(by)
    raster(tmp_path / "in.tif", np.ones((12, 14, 1), "u1"), **(place or {"rpcs": rpcs}))
    with rasterio.open(tmp_path / "in.tif", "r+") as made:
        made.write_mask(~HOLES)
    fill(tmp_path / "in.tif", tmp_path / "out.tif", grid)

    def ground(dataset, row, col):
        model = dataset.gcps[0] if by == "gcps" else getattr(dataset, by)
        return rasterio.transform.xy(model, row, col)

    with rasterio.open(tmp_path / "in.tif") as old, rasterio.open(tmp_path / "out.tif") as new:
        row, col = np.array([5, 9]) * grid.scale + grid.offset
        assert ground(new, row, col) == pytest.approx(ground(old, 5, 9), abs=1e-6)
        np.testing.assert_array_equal(new.read_masks(1) == 0, nearest(HOLES, grid))


def test_the_writer_copies_bands_and_checks_them(tmp_path):
    np.save(tmp_path / "in.npy", np.zeros((40, 3)))
    threads = threading.active_count()
    with open_image(tmp_path / "in.npy") as image:
        with create_image(tmp_path / "out.npy", image, Grid()) as writer:
            band = np.zeros((1, 3))
            for row in range(40):
                band[:] = row
                writer.write(band)
        assert np.load(tmp_path / "out.npy")[:, 0].tolist() == list(range(40))
        for shapes in ([(40, 4)], [(41, 3)], [(40, 3), (1, 3)], [(39, 3)]):
            with (
                pytest.raises(OutputError),
                create_image(tmp_path / "bad.npy", image, Grid()) as writer,
            ):
                for shape in shapes:
                    writer.write(np.zeros(shape))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.npy", "out.npy"]
    assert threading.active_count() == threads
