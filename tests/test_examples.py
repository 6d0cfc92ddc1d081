"""The examples give `restore`'s pixels, in Node, in C++ and in headless Chromium."""

import io
import json
import os
import runpy
import shutil
import struct
import subprocess
import threading
import zlib
from pathlib import Path

import cv2
import numpy as np
import pytest
from PIL import Image, ImageOps

import ered_onnx
from ered_onnx._files.kernels.writer import write_kernel
from ered_onnx._physics import kernels

ROOT = Path(__file__).parents[1]
EXAMPLES, SAMPLES = ROOT / "examples", ROOT / "samples"
CPP = ROOT / "build/cpp/restore"
LIMIT = "the limit is 2.1 megapixels and 2048 pixels a side"


def need(present, what):
    if not present:
        give_up = pytest.fail if os.environ.get("ERED_ONNX_TEST_EXAMPLES") else pytest.skip
        give_up(f"needs {what}")


def need_packages(example):
    need(shutil.which("node"), "Node on PATH")
    need((EXAMPLES / example / "node_modules").is_dir(), "`python3 scripts/run.py npm`")


def observed(clean, task, **settings):
    return (ered_onnx.degrade(clean, task, **settings).clip(0, 1) * 255).round().astype(np.uint8)


def restored(image, task, **settings):
    denoiser = ered_onnx.Denoiser(None, "cpu", precision="full", threads=1)
    return ered_onnx.restore(image, task, denoiser=denoiser, **settings).image


def assert_same(image, expected):
    difference = abs(image.astype(int) - expected)
    assert difference.max() <= 1 and difference.mean() < 0.01


@pytest.fixture(scope="module")
def bundles(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bundles")
    ered_onnx.bundle(folder / "deblur.onnx", "deblur")
    ered_onnx.bundle(folder / "denoise.onnx", "denoise")
    ered_onnx.bundle(folder / "sr.onnx", "sr", scale=3, kernel="bicubic", noise=1)
    return folder


def example_program(language, bundles, folder):
    """A function that runs that example in `folder`, with a bundle's name and other arguments."""
    if language == "node":
        need_packages("node")
    else:
        need(CPP.exists(), "`python3 scripts/run.py cpp`")
    command = ["node", EXAMPLES / "node/restore.js"] if language == "node" else [CPP]

    def call(bundle, *arguments):
        words = [*command, bundles / f"{bundle}.onnx", *arguments]
        return subprocess.run(words, cwd=folder, capture_output=True, text=True)

    return call


@pytest.fixture(params=["node", "cpp"])
def program(request, bundles, tmp_path):
    return example_program(request.param, bundles, tmp_path)


def test_a_program_deblurs_as_restore_does(program, face, tmp_path):
    shake = kernels.trace(np.linspace(-3, 4, 50), 3 * np.sin(np.linspace(0, 4, 50)))
    shake = np.pad(shake, ((0, 0), (1, 1)))  # so that rows and columns cannot be mixed up
    blurred = observed(face[:48, :56], "deblur", kernel=shake, noise=3)
    Image.fromarray(blurred).save(tmp_path / "in.png")
    write_kernel(tmp_path / "shake.txt", shake)
    assert program("deblur", "in.png", "out.png", "noise=3", "kernel=shake.txt").returncode == 0
    expected = restored(blurred, "deblur", kernel=shake, noise=3, tone_curve="none")
    assert_same(np.asarray(Image.open(tmp_path / "out.png")), expected)


@pytest.mark.parametrize("least", [254, 1])
def test_a_program_keeps_and_enlarges_alpha(program, face, tmp_path, least):
    small = observed(face[:48, :57], "sr", scale=3, noise=1)
    alpha = np.random.default_rng(0).integers(least, 256, small.shape[:2], np.uint8)
    Image.fromarray(np.dstack([small, alpha])).save(tmp_path / "in.png")
    assert program("sr", "in.png", "out.png").returncode == 0
    result = np.asarray(Image.open(tmp_path / "out.png"))
    assert_same(result[..., :3], restored(small, "sr", scale=3, kernel="bicubic", noise=1))
    expected = Image.fromarray(alpha.astype(np.float32)).resize((57, 48), Image.Resampling.BILINEAR)
    np.testing.assert_allclose(result[..., 3], expected, atol=1)


def test_a_program_refuses_what_it_would_spoil(program, tmp_path):
    image = np.full((12, 12, 4), 128, np.uint8)
    Image.fromarray(image).save(tmp_path / "in.png")
    image[3, 4, 3] = 0
    Image.fromarray(image).save(tmp_path / "holed.png")
    (tmp_path / "ragged.txt").write_text("1 2\n3\n")
    (tmp_path / "box.txt").write_text("1 1\n1 1\n")
    for arguments, cause in [
        (("denoise", "holed.png", "out.png"), "transparent"),
        (("denoise", "./in.png", "in.png"), "never overwritten"),
        (("denoise", "absent.png", "out.png"), "absent.png"),
        (("denoise", "in.png", "out.png", "noise=3"), "noise"),
        (("deblur", "in.png", "out.png", "noise=3"), "kernel"),
        (("deblur", "in.png", "out.png", "noise=3", "kernel=ragged.txt"), "length"),
        (("deblur", "in.png", "out.png", "noise=much", "kernel=box.txt"), ""),
    ]:
        refusal = program(*arguments)
        assert refusal.returncode == 1 and cause in refusal.stderr.partition("error: ")[2]
        assert not (tmp_path / "out.png").exists()


def test_the_node_example_denoises_with_no_number(bundles, face, tmp_path):
    node, clean = example_program("node", bundles, tmp_path), face[:48, :56]
    Image.fromarray(noisy := observed(clean, "denoise", noise=15)).save(tmp_path / "in.png")
    said = node("denoise", "in.png", "out.png").stdout
    assert 13 < float(said.removeprefix("estimated noise ")) < 17
    result = np.asarray(Image.open(tmp_path / "out.png"))
    assert ered_onnx.psnr(result / 255, clean) > ered_onnx.psnr(noisy / 255, clean) + 6


def test_the_cpp_example_keeps_16_bits_of_grey(face, tmp_path):
    cpp = example_program("cpp", tmp_path, tmp_path)
    ered_onnx.bundle(tmp_path / "grey.onnx", "denoise", channels=1, noise=10)
    noisy = ered_onnx.degrade(face[:48, :56, 1], "denoise", noise=10).clip(0, 1)
    cv2.imwrite(tmp_path / "in.png", noisy := (65535 * noisy).astype(np.uint16))
    assert cpp("grey", "in.png", "out.png").returncode == 0
    result = np.asarray(Image.open(tmp_path / "out.png"), int)
    assert abs(result - restored(noisy, "denoise", noise=10)).max() <= 2
    assert "16 bits" in cpp("grey", "in.png", "out.jpg").stderr


@pytest.mark.parametrize(("task", "told"), [("deblur", True), ("sr", False)])
def test_a_bundle_that_cannot_estimate_its_kernel_says_so(run, tmp_path, task, told):
    outcome = run("bundle", "-o", tmp_path / "b.onnx", "--task", task, "--kernel", "auto")
    assert outcome.status == 0 and ("still needs a kernel" in outcome.out) == told


@pytest.mark.parametrize("example", ["node", "web"])
def test_a_lock_file_names_no_registry(example):
    packages = json.loads((EXAMPLES / example / "package-lock.json").read_text())["packages"]
    del packages[""]
    assert all("integrity" in entry and "resolved" not in entry for entry in packages.values())


class Page:
    """Playwright's page, with the further methods of browser.cjs, and the example's usual steps."""

    def __init__(self, process, address, folder):
        self.process, self.address, self.folder = process, address, folder

    def __getattr__(self, method):
        def call(*arguments):
            print(
                json.dumps([method, *arguments], default=str), file=self.process.stdin, flush=True
            )
            answer = json.loads(self.process.stdout.readline())
            assert "error" not in answer, answer["error"]
            return answer.get("value")

        return call

    def answer_to(self, act, *arguments):
        """What the page says once it has dealt with an action: its status, or else its error."""
        self.evaluate("for (const p of document.querySelectorAll('p[role]')) p.textContent = ''")
        act(*arguments)
        said = "#error:not(:empty), #status:text-matches('^(Opened|Restored|Cancelled)')"
        return self.textContent(said)

    def open(self, image, name="image.png", **options):
        if isinstance(image, bytes):
            (self.folder / name).write_bytes(image)
        else:
            Image.fromarray(image).save(self.folder / name, **options)
        return self.answer_to(self.setInputFiles, "#file", self.folder / name)

    def open_psf(self, path):
        return self.answer_to(self.setInputFiles, "#psf-file", path)

    def set(self, task, **fields):
        self.check(f"[name=task][value={task}]")
        for name, value in fields.items():
            enter = self.selectOption if name in ("shape", "scale", "curve") else self.fill
            enter(f"[name={name}]", str(value))

    def restore(self):
        assert self.answer_to(self.click, "#restore").startswith("Restored")
        self.save(self.folder / "saved.png")
        return np.asarray(Image.open(self.folder / "saved.png").convert("RGBA"))


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    need_packages("web")
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    need(chromium, "Chromium on PATH")
    script, site = (
        runpy.run_path(ROOT / "scripts" / "serve_web.py"),
        tmp_path_factory.mktemp("site"),
    )
    script["build"](
        site, ["deblur-none-colour", "deblur-srgb-colour", "sr-3-grey", "denoise-colour"]
    )
    command = ["node", Path(__file__).with_name("browser.cjs"), chromium]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "encoding": "utf-8"}
    with script["server"](site, 0) as server, subprocess.Popen(command, **pipes) as process:
        host, port = server.server_address
        assert host == "127.0.0.1"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        page = Page(process, f"http://{host}:{port}/", tmp_path_factory.mktemp("files"))
        page.goto(page.address)
        yield page
        server.shutdown()


@pytest.fixture
def page(browser):
    """One tab serves all, since a new one would compile ONNX Runtime again."""
    yield browser
    assert browser.errors() == []
    for method, address in browser.requests():
        assert method == "GET" and "?" not in address
        assert address.removeprefix("blob:").startswith(browser.address)


def test_the_defaults_improve_the_sample_and_guess_no_other_blur(page, tmp_path):
    page.reload()
    assert page.answer_to(page.click, "#sample") == "Opened shaken.jpg."
    assert page.textContent("#psf-name") == "shaken-psf.txt"
    psf = page.evaluate("fetch('samples/shaken-psf.txt').then((response) => response.text())")
    (tmp_path / "psf.txt").write_text(psf)
    blurred, clean = (
        np.asarray(Image.open(SAMPLES / name))[80:160, 180:260]
        for name in ("shaken.jpg", "astronaut.png")
    )
    page.open(blurred)
    assert "Load this image's PSF" in page.answer_to(page.click, "#restore")
    assert "ered-onnx serve" in page.innerText("#settings")
    assert page.open_psf(tmp_path / "psf.txt").startswith("Opened psf.txt, a PSF of")
    before, after = (
        ered_onnx.psnr(x / 255, clean / 255) for x in (blurred, page.restore()[..., :3])
    )
    assert after > before + 5


def test_denoising_needs_no_number(page, face):
    clean = face[:64, :80]
    page.open(noisy := observed(clean, "denoise", noise=15))
    page.set("denoise")
    assert not page.isVisible("input[type=number]")
    result = page.restore()[..., :3]
    assert ered_onnx.psnr(result / 255, clean) > ered_onnx.psnr(noisy / 255, clean) + 6
    assert 13 < float(page.textContent("#status").split()[-3]) < 17


def test_a_saved_psf_is_read_as_the_command_reads_it(page, tmp_path):
    kernel = np.pad(np.random.default_rng(0).random((4, 7)), 1)
    kernel /= kernel.sum()
    for suffix in ("npy", "txt", "csv", "png"):
        write_kernel(tmp_path / f"psf.{suffix}", kernel)
    np.save(tmp_path / "columns.npy", np.asfortranarray(kernel, ">f4"))
    np.savetxt(tmp_path / "windows.csv", kernel, "%.9f", ", ", "\r\n", "PSF", encoding="utf-8-sig")
    for path in tmp_path.iterdir():
        file = f"new File([new Uint8Array({list(path.read_bytes())})], 'psf')"
        code = f"import('./psf-file.js').then((module) => module.readPsf({file}))"
        read = page.evaluate(code + ".then(({rows, taps}) => [rows, [...taps]])")
        tolerance = kernel.max() / 200 if path.suffix == ".png" else 1e-7
        np.testing.assert_allclose(np.reshape(read[1], (read[0], -1)), kernel, atol=tolerance)

    np.save(colour := io.BytesIO(), np.ones((5, 5, 3)))
    for content, cause in [
        (b"", "rows of numbers"),
        (b"0,25 0,5\n0,25 0,0", "rows of numbers"),
        (b"1 2\n3", "differ in length"),
        (b"1 -1", "not sum to zero"),
        (b"1 " * 256, "the limit is 255"),
        ((tmp_path / "psf.npy").read_bytes()[:-8], "damaged"),
        (colour.getvalue(), "in colour"),
        (encoded(np.full((20, 20), 200, np.uint8), "PNG"), "not black"),
    ]:
        (tmp_path / "bad").write_bytes(content)
        said = page.open_psf(tmp_path / "bad")
        assert said.startswith("bad cannot be used as a PSF") and cause in said
    page.open_psf(tmp_path / "psf.npy")
    page.open(np.zeros((4, 20), np.uint8))
    assert "larger than the image" in page.answer_to(page.click, "#restore")


def test_deblurring_a_turned_jpeg_matches_restore(page, face):
    settings = {"kernel": "line:7,30", "noise": 3, "tone_curve": "none"}
    exif = Image.Exif()
    exif[0x0112] = 6
    stored = np.rot90(observed(face[:40, :52], "deblur", **settings))
    page.open(stored, "turned.jpg", exif=exif, quality=98, subsampling=0)
    upright = np.asarray(ImageOps.exif_transpose(Image.open(page.folder / "turned.jpg")))
    page.set("deblur", shape="line", extent=7, angle=30, noise=3, curve="none")
    result = page.restore()
    assert result.shape == (40, 52, 4) and (result[..., 3] == 255).all()
    assert_same(result[..., :3], restored(upright, "deblur", **settings))
    assert (
        page.textContent("#flags") == "--task deblur --kernel line:7,30 --noise 3 --tone-curve none"
    )


def test_transparent_pixels_stay_so_and_do_not_ring(page, face):
    settings = {"kernel": "gaussian:1.2", "noise": 2, "tone_curve": "none"}
    blurred = observed(face[40:80, 30:82], "deblur", **settings)
    alpha = np.full((40, 52, 1), 255, np.uint8)
    alpha[:, :12], alpha[:, 12], alpha[:, 40:] = 0, 2, 128
    page.open(np.dstack([blurred * (alpha > 0), alpha]))
    page.set("deblur", shape="gaussian", width=1.2, noise=2, curve="none")
    result = page.restore()
    np.testing.assert_array_equal(result[..., 3:], alpha)
    difference = abs(result[..., :3].astype(int) - restored(blurred, "deblur", **settings))
    assert difference[:, 13:17].mean() < 5 and difference[:, 17:].mean() < 1


def test_the_policy_binds_the_page_and_its_worker(page):
    page.open(np.arange(12, dtype=np.uint8).reshape(2, 2, 3))
    page.set("deblur", shape="disk", radius=0.5, curve="none")
    assert page.restore().shape == (2, 2, 4)
    # The test's own server under its other name is another origin.
    attempt = f"""new Promise((resolve) => {{
        addEventListener("securitypolicyviolation", (event) => resolve(event.effectiveDirective));
        fetch("{page.address.replace("127.0.0.1", "localhost")}", {{mode: "no-cors"}})
            .catch(() => {{}}).then(() => setTimeout(resolve, 5000, "allowed"));
    }})"""
    assert page.evaluate(attempt) == page.inWorker(attempt) == "connect-src"
    assert page.inWorker("crossOriginIsolated")
    page.errors(), page.requests()


def test_the_psfs_are_those_of_the_command(page):
    for text in (
        "gaussian:0.3",
        "gaussian:2.1",
        "disk:0.5",
        "disk:4.3",
        "line:1,0",
        "line:20.5,-110",
    ):
        shape, sizes = text.split(":")
        psf = f"import('./psf.js').then(({{SHAPES}}) => [...SHAPES.{shape}({sizes}).taps])"
        taps = np.array(page.evaluate(psf))
        drawn = kernels.normalised(taps.reshape(round(taps.size**0.5), -1))
        expected = kernels.normalised(kernels.from_specification(text))
        np.testing.assert_allclose(drawn, expected, atol=1e-7)


def test_it_answers_while_it_works_and_can_be_cancelled(page):
    page.set("deblur", shape="disk", radius=2, curve="none")
    page.open(np.tile(np.array([200, 120, 40], np.uint8), (1000, 1000, 1)))
    page.press("#restore", "Enter")
    page.waitForSelector("#progress[value]")
    assert page.textContent("#remaining").endswith(" s left")
    assert page.evaluate("document.activeElement.id") == "cancel"
    assert page.answer_to(page.key, "Enter") == "Cancelled."
    assert page.evaluate("document.activeElement.id") == "restore"
    assert page.isHidden("#progress") and page.isDisabled("#save")


def test_upscaling_grey_by_keyboard_on_a_narrow_screen_matches_restore(page, face):
    small = observed(face[:96, :99, 1], "sr", scale=3, noise=1)
    name = "<img src=x onerror=alert(1)>" + "long" * 30
    Image.fromarray(small).save(page.folder / f"{name}.png")
    page.setViewportSize({"width": 320, "height": 640})
    page.set("deblur")
    page.focus("#choose")
    assert page.answer_to(page.choose, page.folder / f"{name}.png") == f"Opened {name}.png."
    for key in ("Tab", "Tab", "ArrowRight", "Tab", "Home", "ArrowDown", "Tab"):
        page.key(key)
    assert page.answer_to(page.key, "Enter").startswith("Restored")
    assert page.save(page.folder / "saved.png").endswith("long-restored.png")
    result = np.asarray(Image.open(page.folder / "saved.png"))
    assert_same(result[..., :3], restored(small, "sr", scale=3)[..., None])

    divider = "getComputedStyle(document.querySelector('.viewer-after')).clipPath"
    middle = page.evaluate(divider)
    for key in ("Tab", "Tab", "ArrowLeft"):
        page.key(key)
    assert page.evaluate(divider) != middle
    assert page.textContent("#name") == f"{name}.png"
    assert page.evaluate("document.images.length") == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= 320


def test_alpha_is_enlarged_bilinearly(page):
    alpha = np.random.default_rng(0).integers(0, 256, (5, 7), np.uint8)
    page.open(np.dstack([np.full_like(alpha, 255), alpha]))
    page.set("sr", scale=3)
    expected = Image.fromarray(alpha.astype(np.float32)).resize((21, 15), Image.Resampling.BILINEAR)
    np.testing.assert_allclose(page.restore()[..., 3], expected, atol=0.51)


def encoded(image, kind):
    Image.fromarray(image).save(buffer := io.BytesIO(), kind)
    return buffer.getvalue()


def test_refusals_name_their_cause_and_keep_the_image(page, face):
    image = (255 * face).astype(np.uint8)
    png, jpeg = encoded(image, "PNG"), encoded(image, "JPEG")
    header = b"IHDR" + struct.pack(">II", 12000, 9000) + png[24:29]
    huge = png[:12] + header + struct.pack(">I", zlib.crc32(header)) + png[33:]
    page.open(np.zeros((700, 800), np.uint8), "kept.png")
    for content, cause in [
        (huge, f"12000 × 9000 pixels, and {LIMIT}"),
        (np.zeros((1450, 1450), np.uint8), LIMIT),
        (np.zeros((1, 2049), np.uint8), LIMIT),
        (b"", "not an image"),
        (b"some words", "not an image"),
        (png[: len(png) // 2], "damaged"),
        (jpeg[: len(jpeg) // 2], "damaged"),
    ]:
        said = page.open(content, "<b>bad.png")
        assert said.startswith("<b>bad.png ") and cause in said
    page.set("sr", scale=2)
    assert f"1600 × 1400 pixels, and {LIMIT}" in page.answer_to(page.click, "#restore")
    assert page.textContent("#name") == "kept.png"


def test_dropping(page):
    def drop(*contents):
        files = "".join(f"dataTransfer.items.add(new File([{c}], 'a.png'));" for c in contents)
        event = "new DragEvent('drop', {dataTransfer, bubbles: true})"
        code = (
            f"const dataTransfer = new DataTransfer(); {files} document.body.dispatchEvent({event})"
        )
        return page.answer_to(page.evaluate, f"{{ {code} }}")

    png = f"new Uint8Array({list(encoded(np.zeros((3, 4), np.uint8), 'PNG'))})"
    assert drop(png) == "Opened a.png."
    assert "one image at a time" in drop(png, png)
    assert "not a file" in drop()
    assert "limit of 50 MB" in drop("new Uint8Array(50_000_001)")


def test_a_missing_bundle_is_reported(page):
    page.open(np.zeros((4, 4), np.uint8))
    page.set("sr", scale=4)
    assert "sr-4-grey.onnx gave HTTP status 404" in page.answer_to(page.click, "#restore")
    assert page.isEnabled("#restore") and page.isDisabled("#save")
    page.errors()
