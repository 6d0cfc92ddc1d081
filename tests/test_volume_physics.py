"""The blur, the data steps, the noise and the PSFs of volumes, against independent references."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, signal, special
from volumes import PSF, VOXEL, gaussian, observed

from ered_onnx import InputError
from ered_onnx._measures.stack_noise import estimate_stack_noise
from ered_onnx._physics.volume.beads import psf_from
from ered_onnx._physics.volume.convolution import Convolution, corner, extended
from ered_onnx._physics.volume.counts import RichardsonLucy, SmoothCounts, first_root
from ered_onnx._physics.volume.diffraction import Objective, computed_psf
from ered_onnx._physics.volume.haze import borne_reach
from ered_onnx._physics.volume.optics import REACHES, Optics
from ered_onnx._physics.volume.psf import VolumePsf
from ered_onnx._solvers.turns import CYCLIC, UPRIGHT, InPlane, by_triples
from ered_onnx.transforms import named

sides = st.tuples(st.integers(1, 9), st.integers(1, 24), st.integers(1, 24))
reaches = st.tuples(*[st.integers(0, 5)] * 3)


@given(sides, reaches)
def test_the_blur_is_scipys_with_open_borders_and_has_its_adjoint(frame, reach):
    rng = np.random.default_rng(0)
    psf = rng.random([2 * r + 1 for r in reach])
    blur = Convolution(psf / psf.sum(), frame)
    x, y = rng.random(blur.grid, np.float32), rng.random(frame, np.float32)
    scene = np.roll(x, reach, (0, 1, 2))[corner(np.add(frame, psf.shape) - 1)]
    expected = signal.convolve(scene, psf / psf.sum(), "valid")
    np.testing.assert_allclose(blur.forward(x), expected, atol=1e-5)
    assert np.vdot(blur.forward(x), y) == pytest.approx(np.vdot(x, blur.adjoint(y)), rel=1e-4)


def test_each_side_of_the_margin_starts_from_its_own_border():
    line = extended(np.arange(4.0).reshape(1, 1, 4), (1, 1, 8))
    assert line.ravel().tolist() == [0, 1, 2, 3, 3, 3, 0, 0]


def likelihood(blur, counts, root):
    expected = blur.forward((root * root).astype(np.float32)).astype(float)
    return np.sum(expected - counts * np.log(expected))


def test_the_data_step_reaches_the_minimum_that_scipy_finds():
    psf, rng = gaussian((3, 3, 3), (0.7,) * 3), np.random.default_rng(0)
    blur, counts = Convolution(psf / psf.sum(), (2, 4, 4)), rng.poisson(20, (2, 4, 4)).astype("f4")
    start, data = first_root(counts, blur.grid), SmoothCounts(blur, counts)

    def cost(flat):
        root = flat.reshape(blur.grid)
        slope = data.gradient(root.astype(np.float32)) + 2 * 0.1 * (root - start)
        return likelihood(blur, counts, root) + 0.1 * np.sum((root - start) ** 2), slope.ravel()

    best = optimize.minimize(cost, start.ravel().astype(float), jac=True, method="L-BFGS-B").x
    found = RichardsonLucy(blur, counts, start, 300, 0.0).first_guess(0.1)
    np.testing.assert_allclose(found, best.reshape(blur.grid)[:2, :4, :4], atol=0.02)
    assert abs(found - start[:2, :4, :4]).max() > 0.3


def test_the_gradient_is_that_of_finite_differences():
    counts = observed((4, 8, 8))[0].astype(np.float32)
    blur = Convolution(PSF, counts.shape)
    root = first_root(counts, blur.grid)
    slope = SmoothCounts(blur, counts).gradient(root)
    step = 0.02 * np.sign(slope)
    change = likelihood(blur, counts, root + step) - likelihood(blur, counts, root - step)
    assert change / 2 == pytest.approx(np.vdot(slope, step), rel=0.02)


@pytest.mark.parametrize("turns", [UPRIGHT, CYCLIC, InPlane(named("flip"))])
def test_a_turn_is_undone_by_its_adjoint(turns):
    x = np.random.default_rng(0).random((3, 4, 5))
    assert len({turns.apply(x, g).tobytes() for g in turns.elements}) == len(turns.elements)
    assert all(np.array_equal(turns.adjoint(turns.apply(x, g), g), x) for g in turns.elements)


@pytest.mark.parametrize("depth", [1, 2, 3, 7])
def test_triples_cover_every_plane_in_the_denoisers_units(depth):
    x = np.random.default_rng(0).random((depth, 4, 5))
    np.testing.assert_allclose(by_triples(lambda y, sigma: y + sigma, 8)(x, 2), x + 2, rtol=1e-6)


@pytest.mark.parametrize(("gain", "offset", "read"), [(1, 0, 0), (2.5, 100, 3), (0.02, -1, 0)])
def test_the_noise_is_measured(gain, offset, read):
    counts = observed((24, 64, 64), 300)[0]
    values = gain * counts + offset + np.random.default_rng(1).normal(0, read, counts.shape)
    found = estimate_stack_noise([values])
    assert found.gain == pytest.approx(gain, rel=0.06) and not found.correlated
    assert found.zero == pytest.approx(offset - read**2 / gain, abs=gain)


def test_noise_that_pixels_share_is_noticed():
    counts = observed((24, 64, 64), 300)[0].astype(float)
    assert estimate_stack_noise([counts[:, 1:] + counts[:, :-1]]).correlated


def test_a_narrow_aperture_gives_airys_disc_and_the_sinc_along_the_axis():
    objective, radii, depths = Objective(0.1, 1.0), np.linspace(1e-3, 8, 50), np.arange(0, 200, 4)
    found = objective.intensity(0.5, depths, radii)
    v = 2 * np.pi * 0.1 * radii / 0.5
    np.testing.assert_allclose(found[0] / found[0, 0], (2 * special.j1(v) / v) ** 2, atol=0.005)
    axial = np.sinc(depths * 0.1**2 / (2 * 0.5)) ** 2
    np.testing.assert_allclose(found[:, 0] / found[0, 0], axial, atol=0.005)


def test_each_widefield_plane_has_the_same_light_and_a_pinhole_takes_it_away():
    how = (Objective(0.8, 1.0), 0.5, (0.5, 0.15, 0.15), (2, 50, 50))
    wide, pinholed = (computed_psf(*how, x).sum((1, 2)) for x in (None, (0.46, 1.0)))
    assert np.ptp(wide) < 0.02 * wide.mean() and pinholed[0] < 0.2 * pinholed[2]


def test_a_closed_pinhole_multiplies_the_two_psfs():
    how = (Objective(1.2, 1.33), 0.5, (0.2, 0.02, 0.02), (3, 15, 15))
    squared = computed_psf(*how) ** 2
    expected = squared / squared.sum()
    np.testing.assert_allclose(computed_psf(*how, (0.5, 0.1)), expected, atol=0.03 * expected.max())


@pytest.mark.parametrize("index", [0, -1])
def test_the_stack_tells_how_far_the_haze_reaches(index):
    optics, voxel = Optics("widefield", 1.3, 1.515, 520), (0.5, 0.4, 0.4)
    psf, scene = optics.psf(voxel, REACHES["widefield"][index]), np.full((20, 32, 32), 20.0)
    scene[8:12, 13:19, 13:19] = 20000
    counts = np.random.default_rng(0).poisson(signal.fftconvolve(scene - 20, psf, "same") + 20)
    assert borne_reach(optics, voxel, counts.astype("f4")) == REACHES["widefield"][index]


def error(found, expected):
    """The share of the light that is misplaced."""
    shape = np.maximum(found.shape, expected.shape)
    one, other = (np.pad(x, ((shape - x.shape) // 2)[:, None]) for x in (found, expected))
    return abs(one - other).sum() / 2


def beads(places, shape=(21, 64, 64), peak=3000):
    light = sum(peak * gaussian(shape, (1.3,) * 3, place) for place in places)
    return np.random.default_rng(0).poisson(light + 10) + 100


def test_a_computed_psf_stays_as_it_is():
    for psf in (PSF, Optics("widefield", 1.3, 1.515, 520).psf(VOXEL), gaussian((3,) * 3, (1,) * 3)):
        found, notes = psf_from(psf)
        assert error(found, psf / psf.sum()) < 1e-5 and not notes


@pytest.mark.parametrize(
    ("stack", "code"),
    [
        (PSF * 1e5 + 100, "psf-background"),
        (np.pad(PSF, [(0, 9), (30, 1), (2, 20)]), "psf-centred"),
        (np.fft.ifftshift(np.pad(PSF, 3)), "psf-centred"),
        (beads([(3, 50, 12)]), "psf-centred"),
        (beads([(9.4, 12.5, 14), (10, 20, 47.3), (11.3, 45, 30.5), (10, 63, 5)]), "psf-beads"),
    ],
)
def test_a_measured_psf_is_cleaned(stack, code):
    found, notes = psf_from(stack)
    assert error(found, PSF) < 0.03 and code in [note.code for note in notes]


def test_a_saturated_bead_is_left_out_of_several():
    stack = beads([(10, 14, 14), (10, 45, 40)]) + beads([(10, 15, 46)], peak=20000) - 110
    assert error(psf_from(stack.clip(0, 4095))[0], PSF) < 0.03


@pytest.mark.parametrize(
    ("stack", "cause"),
    [
        (beads([(10, 30, 30)]).clip(0, 1500), "saturated"),
        (PSF.clip(0, 0.4 * PSF.max()), "saturated"),
        (beads([(0, 30, 30)]), "off centre"),
        (beads([(10, 30, 30)], peak=0), "no bead"),
        (0 * PSF, "blank"),
        (PSF * np.nan, "NaN"),
    ],
)
def test_an_unusable_psf_is_refused_by_its_cause(stack, cause):
    with pytest.raises(InputError, match=cause):
        psf_from(stack)


@pytest.mark.parametrize("own", [(0.1, 0.04, 0.04), (0.3, 0.12, 0.12)])
def test_a_resampled_psf_is_that_computed_for_those_voxels(own):
    optics = Optics("confocal", 1.0, 1.33, 520).completed()
    found, [note] = VolumePsf(optics.psf(own), own).fitted(VOXEL)
    assert error(found.values, optics.psf(VOXEL)) < 0.03 and not note.doubt


def test_voxels_in_another_unit_are_refused():
    with pytest.raises(InputError, match="--psf-voxel-size"):
        VolumePsf(PSF, (250, 100, 100)).fitted(VOXEL)
