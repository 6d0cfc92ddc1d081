"""The record of decisions: its one writer for each entry, its switches, and what a run tells."""

import json
import re
from collections import Counter
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy.ndimage import gaussian_filter

from ered_onnx import InputError, Settings, degrade, restore, restore_file
from ered_onnx._psf import estimate
from ered_onnx._psf.judge import Verdict
from ered_onnx._records.choices import TASK_OPTIONS
from ered_onnx._records.decisions import ENTRIES
from ered_onnx._records.used import SHARED
from ered_onnx._tasks import task_named
from ered_onnx._tasks.radar.multitemporal import TASK as SERIES

ROOT = Path(__file__).parents[1]
TASKS = {name: task_named(name) for name in TASK_OPTIONS} | {"series": SERIES}


def smooth(image, sigma):
    return image + min(20 * sigma, 1) * (gaussian_filter(image, 1, axes=(0, 1)) - image)


def whole(image):
    return (255 * image.clip(0, 1)).round().astype(np.uint8)


@pytest.mark.parametrize("name", TASKS)
def test_each_entry_has_one_rule(name):
    counts = Counter(entry for rule in TASKS[name].rules for entry in rule.entries)
    assert max(counts.values()) == 1 and counts.keys() <= {*ENTRIES}


def test_every_setting_reaches_the_record():
    assert {field.name for field in fields(Settings)} - {*SHARED} == {
        "kernel",
        "psf_voxel_size",
        "from_report",
    }


def test_the_manual_lists_every_entry_and_every_code():
    page = (ROOT / "docs" / "decisions.md").read_text("utf-8")
    listed = {*re.findall(r"`([\w-]+)`", page)}
    source = "".join(path.read_text("utf-8") for path in (ROOT / "ered_onnx").rglob("*.py"))
    codes = {*re.findall(r'\b(?:Note|coded)\(\s*"([a-z-]+)"', source)}
    assert len(codes) > 20 and not (codes | {name.rstrip("_") for name in ENTRIES}) - listed


def test_entries_say_where_they_came_from(face):
    asked = Settings(task="deblur", kernel="gaussian:1.2", quality="draft")
    result = restore(whole(degrade(face, "deblur", kernel="gaussian:1.2", noise=4)), asked)
    origins = {name: entry["origin"] for name, entry in result.decisions.items()}
    expected = {"psf": "user", "white": "file", "noise": "estimate", "model": "default"}
    assert expected.items() <= origins.items() and asked.noise is None
    assert result.decisions["psf"]["value"]["kind"] == "plain"


@pytest.mark.parametrize("task", ["denoise", "deblur", "sr"])
def test_a_cameras_noise_can_be_stated(face, task):
    noisy = whole(degrade(face, "denoise", noise=6, camera_noise=True))
    how = {"kernel": "gaussian:0.8"} if task == "deblur" else {}
    result = restore(noisy, task, noise_model="camera", denoiser=smooth, **how)
    assert result.settings.noise > 2 and result.decisions["noise_model"]["value"] == "camera"


def test_nodata_and_hot_pixels_have_switches(face):
    image = 1000 * degrade(face[..., 0], "denoise", noise=3)
    image[:8, :8], image[40, 40] = -99999, 3000
    usual = restore(image, "denoise", denoiser=smooth)
    assert {"nodata-marker", "hot-pixels"} <= {*usual.note_codes} and usual.image[40, 40] == 3000
    assert restore(image, "denoise", denoiser=smooth, hot_pixels="fill").image[40, 40] < 1000
    off = restore(image, "denoise", denoiser=smooth, hot_pixels="off", nodata="none")
    assert not {"nodata-marker", "hot-pixels"} & {*off.note_codes} and off.image[7, 7] != -99999
    photo = whole(degrade(face, "denoise", noise=8).clip(0.1, 1))
    photo[20:30, 20:30] = 7
    assert (restore(photo, "denoise", denoiser=smooth, nodata=7).image[20:30, 20:30] == 7).all()
    assert (restore(photo, "denoise", denoiser=smooth).image[20:30, 20:30] != 7).any()


@pytest.mark.parametrize("switch", ["linear", "separate_channels", "overlays", "lamps", "clipping"])
def test_a_switch_decides_its_entry_and_changes_the_result(face, switch):
    scene = face.copy()
    scene[40:42, 50:52] = 40
    image = degrade(scene, "deblur", kernel="line:7,20", noise=2, exposure=1)
    image[:12] = 0
    how = {"kernel": "line:7,20", "denoiser": smooth, "tone_curve": "none"}
    on, off = (restore(image, "deblur", **how, **{switch: value}) for value in (True, False))
    assert on.decisions[switch] == {"value": True, "origin": "user"}
    assert off.decisions[switch] == {"value": False, "origin": "user"}
    assert abs(on.image - off.image).max() > 0.02


def test_a_given_noise_is_between_black_and_white_whatever_the_image_shows(face):
    rng, told = np.random.default_rng(0), []
    white, smeared = rng.normal(size=(2, *face.shape[:2]))
    for noise in (20 * white, 100 * gaussian_filter(smeared, 1.5), 0):
        image = (3000 + 900 * face[..., 0] + noise).astype(np.float32)
        result = restore(image, "denoise", noise=5, denoiser=lambda x, s: told.append(s) or x)
        size = 5 / 255 * (result.settings.white - result.settings.black)
        assert f"a standard deviation of {size:.4g} in stored values" in " ".join(result.notes)
    assert told == pytest.approx([5 / 255] * 3)


def test_printed_estimates_can_be_typed_back(run, face, tmp_path):
    Image.fromarray(whole(degrade(face, "denoise", noise=5) * [1, 1, 0])).save(tmp_path / "a.png")
    np.save(tmp_path / "b.npy", degrade(1 + face[..., 0], "despeckle", sar="intensity", looks=2))
    for command in (["denoise", "a.png"], ["despeckle", "b.npy", "--sar", "intensity"]):
        command[1] = tmp_path / command[1]
        first = run(*command, "-o", tmp_path / "1.npy")
        printed = re.findall(r"estimated ([a-z ]+) ([^ ,]+)", first.out)
        options = [word for name, text in printed for word in (f"--{name}".replace(" ", "-"), text)]
        again = run(*command, "-o", tmp_path / "2.npy", *options)
        assert any("/" in word for word in options) and "estimated" not in again.out
        np.testing.assert_allclose(*(np.load(tmp_path / f"{n}.npy") for n in "12"), 0.02, 0.004)


@pytest.mark.parametrize(
    ("how", "cause"),
    [
        ({"gain": 1e-30}, "--gain 1e-30 would make white"),
        ({"gain": 1e-30, "offset": 0, "read_noise": 1}, "--gain 1e-30"),
        ({"gain": 1e25}, "--gain 1e"),
        ({"white": 1e20}, "--white 1e.20 is far above all"),
        ({"strength": 2.5}, "from 0 to 2"),
        ({"nodata": "x"}, "must be a number"),
        ({"linear": "yes"}, "True, False or None"),
    ],
)
def test_impossible_values_are_refused_by_their_name(face, how, cause):
    with pytest.raises(InputError, match=cause):
        restore(whole(face), "denoise", denoiser=smooth, **how)


def planes(photo, count=4):
    """A stack whose planes grow brighter, with photon noise of gain 3."""
    scene = gaussian_filter(photo[60:156, 160:256, 1], 1.5)
    light = (scene * (400 + 60 * plane) for plane in range(count))
    return np.stack([degrade(x, "denoise", gain=3, seed=n) for n, x in enumerate(light)])


@pytest.mark.parametrize(
    "saved", [{}, {"imagej": True, "metadata": {"axes": "ZYX"}}, {"ome": True}], ids=str
)
def test_the_planes_of_a_stack_share_one_record(photo, tmp_path, saved):
    saved = {"metadata": {"axes": "TYX"}} | saved if saved else {"metadata": None}
    tifffile.imwrite(tmp_path / "a.tif", planes(photo, 5).astype(np.uint16), **saved)
    runs = restore_file(tmp_path / "a.tif", tmp_path / "b.tif", "denoise", denoiser=smooth)
    first, *others = runs.values()
    assert len(others) == 4 and all(run.decisions == first.decisions for run in others)
    assert first.settings.gain == pytest.approx(3, rel=0.15)


@pytest.mark.parametrize("sure", [True, False])
def test_only_a_sure_psf_is_shared_by_a_stack(photo, tmp_path, monkeypatch, sure):
    found = estimate.Estimate(
        np.full((3, 3), 1 / 9), (estimate._DOUBTFUL,) * (not sure), Verdict(2, 2, -9, 0, 0, 0)
    )
    monkeypatch.setattr(estimate, "estimate", lambda *_: found)
    stack = planes(photo).astype(np.uint16)
    tifffile.imwrite(tmp_path / "a.tif", stack, imagej=True, metadata={"axes": "TYX"})
    restore_file(tmp_path / "a.tif", tmp_path / "b.tif", "deblur", denoiser=smooth)
    assert np.array_equal(tifffile.imread(tmp_path / "b.tif"), stack) != sure
    assert not restore(stack[0], "deblur", denoiser=smooth).decisions["declined"]["value"]


@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_each_channel_of_a_stack_has_its_own_record(photo, tmp_path, kind):
    stack = np.stack([planes(photo, 2), 4 * planes(photo, 2)], 1).astype(np.uint16)
    tifffile.imwrite(tmp_path / "a.tif", stack, metadata={"axes": "ZCYX"}, **{kind: True})
    runs = restore_file(tmp_path / "a.tif", tmp_path / "b.tif", "denoise", denoiser=smooth)
    gains = [run.settings.gain for run in runs.values()]
    assert gains[:2] == gains[2:] == pytest.approx([3, 12], rel=0.2)


def test_unrelated_pages_keep_their_own_and_notes_name_the_page(run, photo, tmp_path):
    crops = photo[60:156, 160:256, 1], photo[300:396, 20:116, 1], photo[300:396, 20:116, 1]
    pages = [degrade(x, "denoise", noise=n) for x, n in zip(crops, (8, 10, 25), strict=True)]
    pages[1][50, 50] = 4
    tifffile.imwrite(tmp_path / "a.tif", np.stack(pages), photometric="minisblack")
    outcome = run("denoise", tmp_path / "a.tif", "--report", tmp_path / "r.json")
    levels = [x["settings"]["noise"] for x in json.loads((tmp_path / "r.json").read_text())["runs"]]
    assert len({*levels}) == 3 and levels == pytest.approx([8, 10, 25], rel=0.15)
    assert re.search(r"note: \[(page 1, )?page 2\] 1 isolated hot", outcome.out), outcome.out


def test_declined_photographs_are_counted_apart_and_copied(run, photo, tmp_path):
    (tmp_path / "in").mkdir()
    for number in range(3):
        crop = whole(photo[60 + 40 * number :, 160:][:40, :40])
        Image.fromarray(crop).save(tmp_path / "in" / f"{number}.jpg", quality=80)
    outcome = run(
        "deblur", tmp_path / "in", "-o", tmp_path / "out", "--report", tmp_path / "r.json"
    )
    assert outcome.status == 0
    assert "0 restored, 0 already done, 0 failed, 3 unchanged" in outcome.out
    for path in (tmp_path / "in").iterdir():
        assert (tmp_path / "out" / path.name).read_bytes() == path.read_bytes()
    for record in json.loads((tmp_path / "r.json").read_text())["runs"]:
        assert record["outcome"] == "unchanged" and len(record["note_codes"]) == len(
            record["notes"]
        )
    assert run("deblur", tmp_path / "in/0.jpg", "-o", tmp_path / "0.png").status == 0
    assert Image.open(tmp_path / "0.png").format == "PNG"


def test_an_image_too_small_to_measure_says_so(photo):
    row = restore(image := photo[100:101, :500], "denoise")
    assert (row.outcome, row.note_codes) == ("unchanged", ("too-small",))
    np.testing.assert_array_equal(row.image, image)
    assert restore(photo[100:116, 200:216], "denoise").outcome == "doubtful"
    assert restore(image, "denoise", noise=3).calls == 1


def test_a_result_that_leaves_the_noise_says_so(face):
    noisy = degrade(face, "denoise", noise=20)
    assert restore(noisy, "denoise").outcome == "restored"
    assert restore(noisy, "denoise", strength=0.2).outcome == "restored"
    left = restore(noisy, "denoise", noise=2)
    assert left.outcome == "doubtful" and "noise-left" in left.note_codes
