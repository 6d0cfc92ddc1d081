"""Z-stacks in files: hyperstacks, microscopes' formats, the commands and the service."""

import io
import json
import struct
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from PIL import Image
from volumes import OPTICS, PSF, VOXEL, gain, gaussian, observed, write_imagej, write_ome

import ered_onnx
from ered_onnx._files.images import open_image
from ered_onnx._files.microscopy.hyperstack import Channel
from ered_onnx._files.microscopy.layouts import hyperstacks, read_plane

COUNTS, BLURRED, TRUTH = observed((8, 24, 28))
#: T×C×Z×Y×X, with every plane different.
NUMBERED = np.arange(2 * 3 * 4 * 6 * 5, dtype=np.uint16).reshape(2, 3, 4, 6, 5)
WIDE = gaussian(PSF.shape, (1.8,) * 3) / gaussian(PSF.shape, (1.8,) * 3).sum()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_imagej("stack.tif", COUNTS)
    write_imagej("psf.tif", PSF.astype("f4"))


def contents(path):
    """Each hyperstack of a file, with its values as T×C×Z×Y×X."""
    with open_image(path) as image:
        whole = slice(None)
        planes = [read_plane(image.frames, n, whole, whole) for n in range(len(image.pages))]
        return [(stack, np.array(planes)[stack.planes]) for stack in hyperstacks(image.frames)]


@pytest.mark.parametrize(
    ("axes", "kind"),
    [
        ("TZCYX", "imagej"),
        ("TCZYX", "ome"),
        ("ZTCYX", "ome"),
        ("CZTYX", "ome"),
        ("CTZYX", "shaped"),
    ],
)
def test_planes_are_found_in_every_order(tmp_path, axes, kind):
    stored = NUMBERED.transpose(["TCZYX".index(axis) for axis in axes])
    how = {"metadata": {"axes": axes}, "photometric": "minisblack", kind: True}
    tifffile.imwrite("in.tif", stored, **how)
    [(stack, values)] = contents(tmp_path / "in.tif")
    assert np.array_equal(values, NUMBERED) and stack.stated and stack.voxel is None


def test_our_ome_is_valid_and_is_read_back(tmp_path):
    channels = tuple(
        Channel(f'<{n}> & "é"', (255, n, 0), replace(OPTICS, wavelength=500.0 + n))
        for n in range(3)
    )
    [(stack, values)] = contents(write_ome(tmp_path / "in.tif", NUMBERED, channels))
    assert (stack.channels, stack.voxel) == (channels, VOXEL) and np.array_equal(values, NUMBERED)
    assert np.array_equal(tifffile.imread("in.tif"), NUMBERED)
    [image] = pytest.importorskip("ome_types").from_tiff("in.tif").images
    assert image.pixels.channels[2].color.as_rgb_tuple() == (255, 2, 0)


def test_a_czi_is_read(tmp_path):
    czi = pytest.importorskip("pylibCZIrw.czi")
    with czi.create_czi("in.czi") as file:
        for t, c, z in np.ndindex(NUMBERED.shape[:3]):
            file.write(NUMBERED[t, c, z, ..., None], plane={"T": t, "C": c, "Z": z})
        names = dict(enumerate("abc"))
        file.write_metadata(channel_names=names, scale_x=1e-7, scale_y=1e-7, scale_z=2.5e-7)
    [(stack, values)] = contents(tmp_path / "in.czi")
    assert np.array_equal(values, NUMBERED) and stack.voxel == VOXEL
    assert [channel.name for channel in stack.channels] == ["a", "b", "c"]


def write_deltavision(path, array):
    """T×C×Z×Y×X, stored with the channel counting fastest, by a 100X/1.35 lens."""
    header = bytearray(1024)
    times, channels, depth, height, width = array.shape
    struct.pack_into("<4i", header, 0, width, height, times * channels * depth, 6)
    struct.pack_into("<3f", header, 40, *VOXEL[::-1])
    struct.pack_into("<h", header, 96, -16224)
    struct.pack_into("<h", header, 162, 10003)
    struct.pack_into("<2h", header, 180, times, 1)
    struct.pack_into("<4h", header, 196, channels, 525, 632, 450)
    path.write_bytes(header + array.swapaxes(1, 2).astype("<u2").tobytes())
    return path


def test_a_deltavision_file_is_read_and_told_what_it_lacks(run, tmp_path):
    pytest.importorskip("mrc")
    [(stack, values)] = contents(write_deltavision(tmp_path / "in.dv", NUMBERED))
    assert np.array_equal(values, NUMBERED) and stack.voxel == VOXEL
    assert [(x.optics.na, x.optics.wavelength) for x in stack.channels][1] == (1.35, 632)
    assert run("deblur", "in.dv").refused("give --immersion")
    assert run("deblur", "in.dv", "--psf", "box:3", "--noise", 2).status == 0
    assert tifffile.imread("in-deblurred.tif").shape == NUMBERED.shape


def write_lif(path, array):
    """C×Z×Y×X of bytes."""
    channels, depth, height, width = array.shape
    axes = ((1, width, 1, 1e-7), (2, height, width, 1e-7), (3, depth, height * width, 2.5e-7))
    described = "".join(
        f'<DimensionDescription DimID="{n}" NumberOfElements="{size}" Origin="0" Unit="m" '
        f'Length="{(size - 1) * step}" BitInc="0" BytesInc="{stride}"/>'
        for n, size, stride, step in axes
    )
    stains = "".join(
        '<ChannelDescription DataType="0" ChannelTag="0" Resolution="8" NameOfMeasuredQuantity="" '
        'Min="0" Max="255" Unit="" LUTName="Green" IsLUTInverted="0" BitInc="0" '
        f'BytesInc="{n * array[0].size}"/>'
        for n in range(channels)
    )
    detectors = "".join(
        f'<Detector Channel="{n}" IsActive="{int(n > 0)}"/>'
        f'<MultiBand Channel="{n}" LeftWorld="{400 + 100 * n}" RightWorld="{440 + 100 * n}"/>'
        for n in range(channels + 1)
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Children>'
        f'<Element Name="cell"><Data><Image><ImageDescription><Channels>{stains}</Channels>'
        f"<Dimensions>{described}</Dimensions></ImageDescription><Attachment>"
        '<ATLConfocalSettingDefinition NumericalAperture="1.3" Immersion="OIL" PinholeAiry="1">'
        f"{detectors}</ATLConfocalSettingDefinition></Attachment></Image></Data>"
        f'<Memory Size="{array.size}" MemoryBlockID="B"/></Element>'
        "</Children></Element></LMSDataContainerHeader>"
    )
    start = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 16, 0x2A, array.size, 0x2A, 1) + "B".encode("utf-16-le")
    path.write_bytes(start + block + array.tobytes())
    return path


def test_a_lif_is_deconvolved_with_its_own_optics(run, tmp_path):
    pytest.importorskip("liffile")
    stored = np.stack([COUNTS, COUNTS[::-1]]).clip(0, 254).astype(np.uint8)
    [(stack, values)] = contents(write_lif(tmp_path / "in.lif", stored))
    assert np.array_equal(values[0], stored) and stack.voxel == VOXEL
    outcome = run("deblur", "in.lif")
    assert "--wavelength 520" in outcome.out and "--wavelength 620" in outcome.out
    [(result, values)] = contents(tmp_path / "in-deblurred.tif")
    assert (result.channels, result.voxel) == (stack.channels, VOXEL)
    assert gain(values[0, 1], stored[1], TRUTH[::-1]) > 3


@pytest.mark.parametrize(
    "start",
    [b"ZISRAWFILE", b"\xda\xce\xbe\x0a", b"p\0\0\0    *    <\0L\0M\0S", bytes(96) + b"\xa0\xc0"],
)
def test_a_damaged_file_of_a_microscope_gets_one_line(run, tmp_path, start):
    (tmp_path / "in.bin").write_bytes(start + bytes(3000))
    assert run("denoise", "in.bin", "-o", "out.tif").refused("in.bin")


def test_each_channel_of_a_hyperstack_has_its_own_psf_and_all_is_kept(run):
    other, _, other_truth = observed(COUNTS.shape, psf=WIDE, seed=1)
    pair = np.stack([COUNTS, 3 * other + 50], 1)
    tables = [np.outer(colour, np.arange(256)).astype("u1") for colour in ((0, 1, 0), (1, 0, 1))]
    write_imagej("in.tif", np.stack([pair, pair[::-1]]), "TZCYX", LUTs=tables)
    write_imagej("both.tif", np.stack([PSF, WIDE], 1).astype("f4"), "ZCYX")
    records = ("--report", "run.json", "--save-kernel", "used.tif", "--plot", "plot.png")
    assert run("deblur", "in.tif", "--psf", "both.tif", *records).status == 0
    with tifffile.TiffFile("in-deblurred.tif") as file:
        result, kept = file.asarray(), file.imagej_metadata
    assert result.dtype == np.float32 and kept["spacing"] == 0.25
    assert np.array_equal(kept["LUTs"], tables)
    assert gain(result[1, ::-1, 0], COUNTS, TRUTH) > 4
    assert gain((result[0, :, 1] - 50) / 3, other, other_truth) > 3
    np.testing.assert_allclose(tifffile.imread("used.tif")[:, 1], WIDE, atol=1e-6)
    assert Image.open("plot.png").width > 900
    assert run("deblur", "in.tif", "-o", "again.tif", "--from-report", "run.json").status == 0
    assert np.array_equal(tifffile.imread("again.tif"), result)


def test_a_file_in_tiles_is_its_array_in_tiles():
    counts, shares = observed((6, 20, 90))[0], []
    how = {"kernel": "psf.tif", "tile": 45}
    tifffile.imwrite("in.tif", counts, metadata=None)
    given = {"voxel_size": (250, 100), "advance": shares.append}
    ered_onnx.restore_file("in.tif", "out.tif", "deblur", **how, **given)
    expected = ered_onnx.restore(counts, "deblur", volume=True, **how).image
    assert np.array_equal(tifffile.imread("out.tif"), expected) and sum(shares) == pytest.approx(1)
    assert 'PhysicalSizeZ="0.25"' in tifffile.tiffcomment("out.tif")


def test_what_decides_between_a_volume_and_planes(tmp_path):
    def is_volume(source, task, **settings):
        runs = ered_onnx.restore_file(source, "out.tif", task, strength=0, **settings)
        assert np.array_equal(tifffile.imread("out.tif"), tifffile.imread(source))
        return bool(next(iter(runs.values())).settings.volume)

    rng = np.random.default_rng(0)
    write_imagej("times.tif", COUNTS, "TYX")
    write_imagej(
        "unrelated.tif",
        rng.poisson(rng.uniform(5, 90, (5, 8, 8)).repeat(8, 1).repeat(8, 2)).astype("u2"),
    )
    assert is_volume("stack.tif", "denoise") and is_volume("stack.tif", "deblur", kernel="psf.tif")
    assert is_volume(write_ome(tmp_path / "optics.tif", COUNTS[None, None]), "deblur")
    assert not is_volume("stack.tif", "denoise", volume=False)
    assert not is_volume("stack.tif", "denoise", noise=3)
    assert not is_volume("times.tif", "denoise") and not is_volume("unrelated.tif", "denoise")
    assert not is_volume("stack.tif", "deblur", kernel="psf.tif:4")
    assert not is_volume("optics.tif", "deblur", kernel="gaussian:1")


def test_transmitted_light_beside_a_stain_is_left_as_it_was(tmp_path):
    channels = Channel(optics=OPTICS), Channel(optics=replace(OPTICS, microscope="BrightField"))
    source = write_ome(tmp_path / "in.tif", np.stack([COUNTS, COUNTS])[None], channels)
    runs = ered_onnx.restore_file(source, "out.tif", "deblur")
    assert [run.outcome for run in runs.values()] == ["restored", "unchanged"]
    assert np.array_equal(tifffile.imread("out.tif")[1], COUNTS)


def test_a_stack_with_neither_psf_nor_optics_is_told_of_them(run):
    assert "--microscope" in run("deblur", "stack.tif").out


@pytest.mark.parametrize(("step", "kind"), [(1, np.float32), (20, np.uint16)])
def test_denoising_keeps_whole_numbers_unless_they_are_too_coarse(run, step, kind):
    write_imagej("in.tif", step * COUNTS)
    assert run("denoise", "in.tif").status == 0
    result = tifffile.imread("in-denoised.tif")
    assert result.dtype == kind and gain(result / step, COUNTS, BLURRED) > 8


def test_a_psf_of_other_voxels_is_resampled(run):
    fine = gaussian((17, 21, 21), (2.6, 2.53, 2.53)).astype("f4")
    write_imagej("fine.tif", fine, voxel=(0.125, 0.05, 0.05))
    assert "resampled" in run("deblur", "stack.tif", "--psf", "fine.tif").out
    assert gain(tifffile.imread("stack-deblurred.tif"), COUNTS, TRUTH) > 4


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("plane.tif --psf psf.tif", "needs a z-stack"),
        ("plane.tif --na 1.2", "not a z-stack"),
        ("stack.tif --psf psf.tif -o out.png", "use .tif"),
        ("stack.tif --psf psf.tif --save-kernel psf.png", ".tif or .npy"),
        ("stack.tif --psf psf.tif --reference plane.tif", "shape"),
        ("stack.tif --psf psf.tif --no-volume", "holds 9 kernels"),
        ("stack.tif --microscope widefield --na 1.2", "--wavelength NM, --immersion"),
        ("stack.tif --psf psf.tif --wavelength 461,520", "has 1"),
    ],
)
def test_what_cannot_work_gets_one_line_and_leaves_nothing(run, tmp_path, arguments, cause):
    tifffile.imwrite("plane.tif", COUNTS[0])
    assert run("deblur", *arguments.split()).refused(cause)
    assert {path.name for path in tmp_path.iterdir()} == {"plane.tif", "psf.tif", "stack.tif"}


def test_a_folder_is_resumed(run, tmp_path):
    (tmp_path / "in").mkdir()
    write_imagej("in/a.tif", COUNTS)
    command = ("deblur", "in", "-o", "out", "--psf", "psf.tif")
    assert "1 restored" in run(*command).out and "1 already done" in run(*command).out
    write_imagej("psf.tif", WIDE.astype("f4"))
    assert "1 restored" in run(*command).out


def test_a_cluster_gives_the_same_volume(run):
    distributed = pytest.importorskip("distributed")
    command = ("deblur", "stack.tif", "--psf", "psf.tif", "--tile", 16, "--threads", 1)
    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster:
        assert (
            run(*command, "-o", "there.tif", "--scheduler", cluster.scheduler_address).status == 0
        )
    run(*command, "-o", "here.tif")
    assert np.array_equal(tifffile.imread("there.tif"), tifffile.imread("here.tif"))


def test_the_service_takes_a_stack_with_its_psf_or_its_optics(tmp_path):
    from serving import serving

    files = {"image": ("s.tif", (tmp_path / "stack.tif").read_bytes())}
    optics = {"microscope": "confocal", "na": 1.3, "immersion": 1.515, "wavelength": 520}
    with serving(tmp_path) as server:
        with_psf = files | {"psf": ("p.tif", (tmp_path / "psf.tif").read_bytes())}
        response = server.restore(files=with_psf, task="deblur")
        assert gain(tifffile.imread(io.BytesIO(response.content)), COUNTS, TRUTH) > 4
        assert json.loads(response.headers["Ered-Report"])["outcome"] == "restored"
        job = server.job(files["image"][1], task="deblur", previews=True, **optics)
        status = server.finished(job)
        assert status["report"]["pages"][0]["estimates"]["kernel"]["depth"] > 3
        assert np.load(io.BytesIO(server.client.get(f"{job}/psf").content)).ndim == 3
