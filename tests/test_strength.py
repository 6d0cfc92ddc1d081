"""`--strength`: nothing at 0, the default at 1, and a change that grows steadily."""

import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import laplace

from ered_onnx import degrade, restore

PROBLEMS = {
    "denoise": ({"noise": 15}, {}),
    "deblur": ({"kernel": "disk:2.5", "noise": 4}, {"kernel": "disk:2.5"}),
    "sr": ({"noise": 2}, {}),
    "despeckle": ({"looks": 1, "sar": "intensity"}, {"sar": "intensity"}),
}


def observed(face, task):
    scene = 0.05 + face[:64, :64, 1] if task == "despeckle" else face[:64, :64]
    return degrade(scene, task, **PROBLEMS[task][0])


@pytest.mark.parametrize("task", PROBLEMS)
def test_the_change_grows_steadily_from_none(face, task):
    image, given = observed(face, task), PROBLEMS[task][1]
    none, *others = (restore(image, task, strength=s, **given) for s in (0, 0.3, 0.7, 1, 1.5, 2))
    assert (none.outcome, none.calls) == ("unchanged", 0)
    if task != "sr":
        np.testing.assert_array_equal(none.image, image)
    changes = [(result.image - none.image).std() for result in others]
    assert changes[0] > 0 and (np.diff(changes) > 0).all()
    assert (others[-1].image - others[2].image).std() > 0.03 * changes[2]
    np.testing.assert_array_equal(others[2].image, restore(image, task, **given).image)


def test_no_strength_enlarges_as_lanczos_does(face):
    image = face[:32, :40, 0]
    expected = Image.fromarray(image).resize((120, 96), Image.Resampling.LANCZOS)
    result = restore(image, "sr", scale=3, kernel="bicubic", strength=0).image
    np.testing.assert_allclose(result[9:-9, 9:-9], np.asarray(expected)[9:-9, 9:-9], atol=1e-3)


@pytest.mark.parametrize("task", ["denoise", "deblur", "despeckle"])
def test_a_gentler_result_has_grain_and_keeps_the_mean(task):
    flat = degrade(np.full((64, 64), 0.5, np.float32), task, **PROBLEMS[task][0])
    half, full = (restore(flat, task, strength=s, **PROBLEMS[task][1]).image for s in (0.5, 1))
    assert laplace(half).std() == pytest.approx(laplace(flat).std() / 2, rel=0.1)
    assert laplace(full).std() < laplace(half).std() / 3
    assert half.mean() == pytest.approx(flat.mean(), rel=0.02)


def test_a_series_and_an_operator_have_a_strength_too(face):
    class Halved:
        forward = adjoint = staticmethod(lambda x: x / 2)

    rng, scene = np.random.default_rng(0), 0.05 + face[:40, :40, 1]
    dates = (scene * rng.gamma(2, 0.5, (2, 40, 40))).astype(np.float32)
    for image, task, how in [
        (dates, "despeckle", {"series": True, "sar": "intensity"}),
        (degrade(scene, "denoise", noise=12) / 2, Halved(), {"quality": "draft"}),
    ]:
        none, *others = (restore(image, task, strength=s, **how).image for s in (0, 0.5, 1, 2))
        np.testing.assert_allclose(none, image if task == "despeckle" else 2 * image, atol=0.02)
        assert (np.diff([0, *((x - none).std() for x in others)]) > 0).all()
