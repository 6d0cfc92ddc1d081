"""`--from-report`: the same pixels on the same image, and the instrument's entries on others."""

import json
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from PIL import Image

import ered_onnx
from ered_onnx import Denoiser, InputError, degrade, restore
from ered_onnx._jobs.report import run_as_json

RELEASED = Path(__file__).parent / "released"
SHAKE = "shake:7,1"


def report_of(*runs):
    """As --report writes it, and a later process reads it."""
    return json.loads(json.dumps({"format_version": 1, "runs": [*map(run_as_json, runs)]}))


def whole(image):
    return (255 * image.clip(0, 1)).round().astype(np.uint8)


def speckled(scene, seed, **more):
    return degrade(20 + 200 * scene[..., 1], "despeckle", sar="amplitude", seed=seed, **more)


def stains(scene, seed):
    light = np.dstack([scene[..., 0], scene[::-1, ::-1, 1], 0 * scene[..., 2]]) * 200
    return degrade(light, "denoise", gain=(2, 0.3, 0), seed=seed)


def mosaic(scene, seed):
    gains = np.tile([[0.4, 1], [1, 0.6]], (len(scene) // 2, scene.shape[1] // 2))
    return degrade(scene[..., 1] * gains, "denoise", noise=4, seed=seed)


def marked(scene, seed):
    image = 3000 * degrade(scene[..., 0], "denoise", noise=6, seed=seed) + 500
    image[:9, :12], image[30, 30] = -1e6, 9000
    return image


#: From a scene and a seed to an observation; the task; and what has to be given.
KINDS = {
    "white": (lambda x, s: degrade(x, "denoise", noise=25, seed=s), "denoise", {}),
    "camera": (
        lambda x, s: whole(degrade(x, "denoise", noise=6, camera_noise=True, seed=s)),
        "denoise",
        {"noise_model": "camera"},
    ),
    "photons": (lambda x, s: degrade(x[..., 0] * 90, "denoise", gain=1, seed=s), "denoise", {}),
    "spectrum": (
        lambda x, s: (
            degrade(x, "denoise", noise=9, seed=s) + np.sin(np.arange(x.shape[1]))[:, None] / 20
        ),
        "denoise",
        {"noise_region": (0, 0, 40, 40), "stripes": "rows"},
    ),
    "stains": (stains, "denoise", {}),
    "mosaic": (mosaic, "denoise", {}),
    "marker": (marked, "denoise", {"hot_pixels": "fill"}),
    "blind": (
        lambda x, s: whole(degrade(x, "deblur", kernel=SHAKE, noise=2, seed=s)),
        "deblur",
        {},
    ),
    "sharp": (lambda x, s: whole(x), "deblur", {}),
    "clipped": (
        lambda x, s: degrade(x, "deblur", kernel=SHAKE, noise=3, tone_curve="srgb", exposure=2),
        "deblur",
        {"kernel": SHAKE},
    ),
    "small": (lambda x, s: whole(degrade(x, "sr", noise=2, seed=s)), "sr", {}),
    "radar": (lambda x, s: speckled(x, s, looks=4), "despeckle", {"sar": "amplitude"}),
    "series": (
        lambda x, s: np.stack([speckled(x[:40, :40], s + date, looks=2) for date in range(2)]),
        "despeckle",
        {"sar": "amplitude", "series": True},
    ),
}


def observed(photo, kind, seed=0, side=64):
    top, left = 70 + seed % 40, 170 + seed % 30
    return KINDS[kind][0](photo[top : top + side, left : left + side], seed)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=2, phases=[Phase.generate])
@given(
    seed=st.integers(1, 999),
    options=st.fixed_dictionaries(
        {}, optional={"strength": st.sampled_from([0.5, 1.5]), "seed": st.integers(1, 9)}
    ),
    precision=st.sampled_from(["auto", "full"]),
)
def test_a_report_gives_the_same_pixels_with_nothing_estimated(
    photo, kind, seed, options, precision
):
    image, (_, task, needed) = observed(photo, kind, seed), KINDS[kind]
    first = restore(image, task, denoiser=Denoiser(precision=precision), **needed, **options)
    again = restore(image, task, from_report=report_of(first))
    np.testing.assert_array_equal(again.image, first.image)
    assert (again.notes, again.note_codes) == (first.notes, first.note_codes)
    assert (again.outcome, again.model, again.estimated) == (first.outcome, first.model, ())
    assert all(entry["origin"] != "estimate" for entry in again.decisions.values())


@pytest.mark.parametrize("kind", ["camera", "stains", "blind", "sharp", "series"])
def test_a_results_own_settings_repeat_it(photo, kind):
    image, (_, task, needed) = observed(photo, kind), KINDS[kind]
    first = restore(image, task, **needed)
    again = restore(image, pickle.loads(pickle.dumps(first.settings)))
    np.testing.assert_array_equal(again.image, first.image)
    # Changed, they are ordinary settings.
    assert restore(image, replace(first.settings, seed=1)).settings.seed == 1


def test_a_result_of_an_operator_repeats_it(photo):
    class Halved:
        forward = adjoint = staticmethod(lambda x: x / 2)

    image = degrade(photo[100:132, 200:232], "denoise", noise=5) / 2
    first = restore(image, operator := Halved(), quality="draft")
    np.testing.assert_array_equal(restore(image, operator, from_report=first).image, first.image)


def test_an_edited_decision_is_followed(photo):
    image = observed(photo, "white")
    report = report_of(restore(image, "denoise"))
    report["runs"][0]["decisions"]["noise"]["value"] = 7
    edited = restore(image, "denoise", from_report=report)
    assert edited.settings.noise == 7
    np.testing.assert_allclose(edited.image, restore(image, "denoise", noise=7).image, atol=1e-6)


@pytest.mark.parametrize("kind", ["white", "camera", "photons", "stains", "small", "radar"])
def test_another_image_takes_the_instrument_and_finds_the_rest(photo, kind):
    _, task, needed = KINDS[kind]
    first = restore(observed(photo, kind), task, **needed, strength=0.8)
    other = restore(observed(photo, kind, 25), task, from_report=report_of(first))
    assert first.estimated and not other.estimated and other.settings.strength == 0.8
    for name in first.estimated:
        np.testing.assert_allclose(getattr(other.settings, name), getattr(first.settings, name))
    origins = {other.decisions.get(name, {}).get("origin") for name in ("nodata", "centre")}
    assert "estimate" in origins and "report" not in origins


def test_a_noise_level_keeps_its_stored_size_where_the_levels_differ(photo):
    rng, scene = np.random.default_rng(0), photo[100:164, 200:264, 0]
    dim, bright = (5000 + span * scene + rng.normal(0, 20, scene.shape) for span in (500, 2000))
    first = restore(dim, "denoise", noise_model="white")
    carried, own = (restore(bright, "denoise", **how) for how in ({"from_report": first}, {}))
    removed = [(result.image - bright).std() for result in (carried, own)]
    assert removed[0] == pytest.approx(removed[1], rel=0.15)


def test_an_option_overrides_its_group_and_leaves_the_others(photo):
    image = observed(photo, "clipped")
    first = restore(image, "deblur", kernel=SHAKE, tone_curve="srgb", noise=3, quality="draft")
    other = restore(image, "deblur", from_report=first, noise=9)
    assert (other.settings.noise, other.settings.tone_curve, other.calls) == (9, "srgb", 2)
    np.testing.assert_allclose(other.settings.kernel, first.settings.kernel)
    slower = restore(image, "deblur", from_report=first, method="ered", iterations=2)
    assert slower.settings.quality is None and slower.settings.noise == 3


def test_psfs_that_differ_or_were_declined_are_not_taken(photo):
    image, plain = observed(photo, "blind", 3), lambda x, sigma: x
    runs = [
        restore(observed(photo, "small", seed), "sr", denoiser=plain, iterations=1)
        for seed in (0, 20)
    ]
    mixed = restore(image, "sr", denoiser=plain, from_report=report_of(*runs))
    assert "kernel" in mixed.estimated and "from-report" in mixed.note_codes
    declined = restore(observed(photo, "sharp"), "deblur", denoiser=plain)
    assert declined.outcome == "unchanged"
    assert "kernel" in restore(image, "deblur", denoiser=plain, from_report=declined).estimated


def test_the_model_comes_from_the_report_unless_it_is_the_users_own(photo):
    image = observed(photo, "white")
    first = restore(image, "denoise", denoiser=Denoiser("photo-net"))
    assert restore(image[1:], "denoise", from_report=report_of(first)).model == "photo-net.onnx"
    own = restore(image, "denoise", denoiser=(model := Denoiser(RELEASED / "1.2.0/model.onnx")))
    with pytest.raises(InputError, match=r"made with the model model\.onnx"):
        restore(image, "denoise", from_report=report_of(own))
    again = restore(image, "denoise", from_report=report_of(own), denoiser=model)
    np.testing.assert_array_equal(again.image, own.image)


def test_yesterdays_report_serves_todays_folder(run, photo, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("today").mkdir()
    for seed, name in enumerate(["old.png", "today/a.png", "today/b.png"]):
        Image.fromarray(whole(observed(photo, "white", 9 * seed))).save(name)
    assert run("denoise", "old.png", "-o", "1.png", "--report", "r.json").status == 0
    assert run("restore", "old.png", "-o", "2.png", "--from-report", "r.json").status == 0
    assert Path("1.png").read_bytes() == Path("2.png").read_bytes()
    command = ("denoise", "today", "-o", "out", "--from-report", "r.json")
    outcome = run(*command)
    assert outcome.out.count("took the noise from the report") == 2
    assert "2 already done" in run(*command).out
    assert run("denoise", "today/a.png", "-o", "3.png", "--report", "r.json").status == 0
    assert "2 restored" in run(*command).out
    assert run(*command, "--report", "r.json").refused("r.json")
    assert run("deblur", "old.png", "--from-report", "r.json").refused("is of --task denoise")


@pytest.mark.parametrize("name", sorted(RELEASED.glob("*/**/*report.json")), ids=str)
def test_a_released_report_gives_what_it_holds(name, photo):
    stored = json.loads(name.read_text())["runs"][0]
    plain, then = (lambda x, sigma: x), stored["settings"]
    result = restore(whole(photo[:48, :48]), then["task"], from_report=name, denoiser=plain)
    assert result.settings.noise == then["noise"] and not {*result.estimated} - {"tone_curve"}
    np.testing.assert_allclose(result.settings.kernel, then["kernel"])


@pytest.mark.parametrize(("name", "setting"), [("photons", "gain"), ("speckle", "looks")])
def test_released_reports_of_photons_and_speckle_give_their_numbers(name, setting, photo):
    path = RELEASED / "1.2.0" / f"{name}.json"
    then = json.loads(path.read_text())["runs"][0]["settings"]
    result = restore(whole(photo[:32, :32, 0]), then["task"], from_report=path)
    assert getattr(result.settings, setting) == then[setting] and not result.estimated


@pytest.mark.parametrize(
    ("entry", "value"),
    [
        ("noise", "much"),
        ("noise", -1),
        ("noise_range", 0),
        ("psf", {"kind": "plain", "values": [[1, -1]]}),
        ("psf", "/etc/passwd"),
        ("defect_test", {"least": 1}),
        ("overlay_boxes", [[1, 2]]),
        ("iterations", 10**9),
        ("transform", 5),
        ("tomorrow", 1),
    ],
)
def test_a_damaged_decision_is_refused_in_one_line(photo, entry, value):
    image = observed(photo, "white", side=24)
    report = report_of(restore(image, "deblur", kernel="box:3", noise=5, quality="draft"))
    report["runs"][0]["decisions"][entry] = {"value": value, "origin": "user"}
    with pytest.raises(InputError, match=r"^cannot use the report: .*$"):
        restore(image, "deblur", from_report=report)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "No such file"),
        (b"\x89PNG", "not the JSON"),
        (b"[]", "damaged"),
        (b'{"format_version": 1, "runs": []}', "no run"),
        (b'{"format_version": 2}', "later release"),
    ],
)
def test_what_is_no_report_is_refused(run, tmp_path, content, cause):
    if content:
        (tmp_path / "r.json").write_bytes(content)
    for command in ("denoise", "restore"):
        outcome = run(command, "a.png", "-o", "b.png", "--from-report", tmp_path / "r.json")
        assert outcome.refused(cause)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_report_may_be_saved_in_any_unicode(photo, tmp_path, encoding):
    first = restore(image := observed(photo, "white", side=32), "denoise")
    (path := tmp_path / "r.json").write_text(json.dumps(report_of(first)), encoding)
    np.testing.assert_array_equal(ered_onnx.restore(image, "denoise", from_report=path), first)
