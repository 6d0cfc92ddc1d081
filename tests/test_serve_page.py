"""The service's page, used in headless Chromium as a newcomer would use it."""

import json
import re
import shutil
import subprocess
from contextlib import contextmanager

import numpy as np
import pytest
from PIL import Image
from serving import QUICK, ROOT, encoded, serving, wait_for
from test_examples import Page, need, need_packages

HOSTILE = '<img src=x onerror=alert(1)>é".png'
ENDED = "#error:not(:empty), #status:text-matches('^(Deblurred|Upscaled|Denoised|Nothing)')"
PHONE, DESKTOP = {"width": 360, "height": 740}, {"width": 1280, "height": 800}


class ServedPage(Page):
    def drop(self, content, name="photo.png"):
        file = f"new File([Uint8Array.from({list(content)})], {json.dumps(name)})"
        script = f"""{{
            const dataTransfer = new DataTransfer();
            dataTransfer.items.add({file});
            document.dispatchEvent(new DragEvent("drop", {{ dataTransfer }}));
        }}"""
        self.evaluate(script)

    def run(self, task):
        """What the page says in the end."""
        self.check(f"[value={task}]")
        self.click("#restore")
        return self.textContent(ENDED)

    def saved(self):
        name = self.save(self.folder / "saved")
        return name, (self.folder / "saved").read_bytes()


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    need_packages("web")
    with serving(tmp_path_factory.mktemp("server")) as server:
        yield server


@pytest.fixture(scope="module")
def browser(server, tmp_path_factory):
    need(chromium := shutil.which("chromium") or shutil.which("chromium-browser"), "Chromium")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "encoding": "utf-8"}
    with subprocess.Popen(["node", ROOT / "tests" / "browser.cjs", chromium], **pipes) as process:
        page = ServedPage(process, server.url, tmp_path_factory.mktemp("files"))
        page.setDefaultTimeout(60_000)
        yield page


@pytest.fixture
def page(browser, server):
    browser.agree(True)
    browser.setViewportSize(DESKTOP)
    browser.goto(server.url)
    browser.dialogs()
    yield browser
    assert all("Failed to load resource" in error for error in browser.errors())
    assert all(url.removeprefix("blob:").startswith(server.url) for _, url in browser.requests())
    wait_for(lambda: not server.files())


@pytest.fixture(scope="module")
def grainy(face):
    return encoded(
        (face[:64, :80] + np.random.default_rng(0).normal(0, 0.04, (64, 80, 3))).clip(0, 1)
    )


@contextmanager
def busy(server, content):
    """Keep the page's work waiting in the queue."""
    [worker] = server.workers()
    worker.suspend()
    blocker = server.job(content, **QUICK)
    try:
        yield
    finally:
        worker.resume()
        server.client.delete(blocker)


def test_a_dropped_photo_gives_what_the_api_gives(page, server, face):
    (exif := Image.Exif())[0x0112] = 6  # held upright, as a phone is
    page.drop(photo := encoded(face[:40, :48], "JPEG", exif=exif), HOSTILE)
    page.check("[value=sr]")
    page.selectOption("[name=scale]", "3")
    page.fill("[name=strength]", "0.5")
    assert page.textContent("#strength") == "50%" and page.run("sr").startswith("Upscaled in")
    assert page.textContent("#name") == HOSTILE.replace(".png", "-upscaled.jpg")
    assert page.textContent("#size") == "· 40 × 48 → 120 × 144 pixels"
    assert page.saved()[1] == server.restore(photo, task="sr", scale=3, strength=0.5).content

    page.drop(encoded(face[:40, :48], "TIFF"), "scan.tif")
    assert page.isHidden("#save") and page.run("denoise").startswith("Denoised")
    assert page.textContent("#size") == "· 48 × 40 pixels" and page.isHidden("[name=scale]")
    page.drop(b"no image", HOSTILE)
    assert page.run("deblur").startswith(f"{HOSTILE} is not a photo that this page can open")


def test_a_result_outlives_a_cancelled_run_and_can_be_restored_further(page, server, grainy):
    page.drop(grainy)
    page.run("denoise")
    with busy(server, grainy):
        page.check("[value=sr]")
        page.focus("#restore")
        for _ in range(2):
            page.key("Enter")
        page.waitForSelector("#status:text-matches('^Waiting')")
        assert server.metric("ered_waiting") == 1
        page.click("#cancel")
        wait_for(lambda: not server.metric("ered_waiting"))
    assert page.textContent("#status").startswith("Upscaling was cancelled. The denoised photo")
    name, denoised = page.saved()
    assert name == "photo-denoised.png"
    page.click("#go-on")
    page.run("sr")
    upscaled = server.restore(denoised, task="sr").content
    assert page.saved() == ("photo-denoised-upscaled.png", upscaled)


def test_a_sharp_photo_is_said_to_be_unchanged_with_what_to_try(page, face):
    page.drop(encoded(face))
    assert page.run("deblur") == "Nothing was changed."
    said = page.innerText("#findings")
    assert "sharp" in said and "Choose a part" in said
    assert not re.search("--|PSF|denoiser", said)
    assert (
        page.isHidden("#save") and page.isHidden("#psf") and page.isHidden(".viewer-label >> nth=0")
    )


@pytest.mark.parametrize("listed", [False, True])
def test_the_cause_of_blur_is_offered_if_the_server_takes_it(page, grainy, listed):
    names = [{"name": name} for name in ["scale", *["blur"] * listed]]
    page.answer("openapi.json", {"paths": {"/v1/jobs": {"post": {"parameters": names}}}})
    page.reload()
    page.check("[value=sr]")
    page.waitForSelector("[name=scale]")
    page.check("[value=deblur]")
    assert page.isVisible("[name=blur]") == listed
    if listed:
        page.selectOption("[name=blur]", "defocus")
    page.drop(grainy)
    page.fail("/jobs", 1)
    assert "cannot be reached" in page.run("deblur")
    [url] = (url for method, url in page.requests() if method == "POST")
    assert ("blur=defocus" in url) == listed and "scale" not in url


def test_unsaved_work_is_lost_only_after_a_warning(page, grainy):
    page.drop(grainy)
    page.run("denoise")
    page.agree(False)
    page.drop(grainy, "other.png")
    page.click("a[href=docs]", {"noWaitAfter": True})
    seen = []
    wait_for(lambda: seen.extend(page.dialogs()) or len(seen) == 2)
    assert seen == ["The denoised photo is not saved. Open other.png and lose it?", "beforeunload"]
    assert page.saved()[0] == "photo-denoised.png"
    page.reload()
    assert page.dialogs() == []


def test_failed_requests_do_not_lose_the_result(page, server, grainy):
    page.drop(grainy)
    for pattern, times in ((r"/jobs/\w+$", 1), ("/result$", 1), ("/previews/", 6)):
        page.fail(pattern, times)
    assert page.run("denoise").startswith("Denoised") and page.isVisible(".viewer-after")
    assert page.saved()[1] == server.restore(grainy, task="denoise").content


def test_a_result_is_collected_from_a_server_that_is_stopping(browser, grainy, tmp_path):
    with serving(tmp_path) as stopping:
        browser.goto(stopping.url)
        browser.drop(grainy)
        [worker] = stopping.workers()
        worker.suspend()
        browser.check("[value=denoise]")
        browser.click("#restore")
        wait_for(lambda: stopping.metric("ered_running"))
        stopping.process.terminate()
        worker.resume()
        assert browser.textContent(ENDED).startswith("Denoised")
        assert stopping.process.wait(60) == 0
    assert browser.isVisible(".viewer-after") and browser.saved()[1].startswith(b"\x89PNG")
    assert all(url.removeprefix("blob:").startswith(stopping.url) for _, url in browser.requests())


def test_a_finger_chooses_a_part_and_drags_the_divider_at_actual_size(page, server, photo):
    page.setViewportSize(PHONE)
    page.drop(content := encoded(photo[:160, :480], "JPEG"), "photo.jpg")
    page.click("#choose-part")
    page.swipe("#part", [0.95, 0.75], [0.05, 0.25])
    page.key("ArrowUp")
    page.run("denoise")
    expected = server.restore(content, task="denoise", window="36,24,80,432").content
    assert page.saved()[1] == expected

    def shown(label):
        """The share of the window's width that this label's side has."""
        side = page.evaluate(f"document.querySelectorAll('.viewer-label')[{label}].offsetWidth")
        return side / page.evaluate("document.querySelector('.viewer-window').clientWidth")

    page.check(".viewer-actual")
    page.swipe(".viewer-window", [0.5, 0.4], [0.9, 0.5])
    assert (shown(0), shown(1)) == pytest.approx((0.9, 0.1), abs=0.02)
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]


def test_the_reference_begins_with_a_command_and_fits_a_phone(page, server):
    page.setViewportSize(PHONE)
    page.goto(f"{server.url}/docs")
    assert page.textContent("pre").endswith(f"'{server.url}/v1/restore?task=deblur'")
    page.evaluate("document.querySelectorAll('details').forEach((x) => (x.open = true))")
    assert "integer" in page.textContent("dt:has(code:text-is('scale'))")
    assert "`" not in page.innerText("main")
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
