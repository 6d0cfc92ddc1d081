"""The manual's links lead somewhere, its commands parse, and they and its code run.

Each page runs in a folder of its own, where tiny stand-ins have the names of its inputs.
"""

import re
import shutil
import subprocess
import tomllib
from functools import cache
from pathlib import Path

import click
import numpy as np
import pytest
import tifffile
import volumes
from PIL import Image

import ered_onnx
from ered_onnx._cli import cli
from ered_onnx._engine.catalogue import PUBLISHED

ROOT = Path(__file__).parents[1]
PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text("utf-8")
    for pattern in ("*.md", "docs/*.md", "models/*.md", "samples/*.md")
    for path in sorted(ROOT.glob(pattern))
}
FENCE = re.compile(r"^```(\w*)\n(.*?)^```", re.M | re.S)
INDENTED = re.compile(r"^    (?:ered-onnx|python3?|pip) (?:.*\\\n)*.*\n", re.M)
COMMANDS = {name: cli.get_command(None, name) for name in cli.list_commands(None)}
SIDE = 48

# With no PATH, Bash expands a page's variables and loops, and only prints what it would run.
RECORDER = r"""
set -eu; PATH=/nowhere
command_not_found_handle() { printf '%s\t' "$@"; echo; }
cd() { :; }; source() { :; }
"""


def prose(page):
    return FENCE.sub("", PAGES[page])


def blocks(page, language):
    return [code for kind, code in FENCE.findall(PAGES[page]) if kind == language]


@cache
def commands(page):
    bash = shutil.which("bash")
    if not bash or subprocess.run([bash, "-c", "((BASH_VERSINFO >= 4))"]).returncode:
        pytest.skip("needs Bash 4 or later")
    script = "".join([RECORDER, *blocks(page, "sh"), *INDENTED.findall(prose(page))])
    printed = subprocess.run([bash, "-fc", script], stdout=subprocess.PIPE, text=True, check=True)
    return [line.split("\t")[:-1] for line in printed.stdout.splitlines()]


def parsed(name, *arguments):
    return COMMANDS[name].make_context(name, list(arguments)).params


def anchors(path):
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", path.read_text("utf-8")), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)(\S+?)\)", prose(page)):
        name, _, anchor = link.partition("#")
        target = (ROOT / page).parent / name if name else ROOT / page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def test_the_readme_leads_to_every_page_and_the_changelog_is_current():
    assert not [p for p in PAGES if p.startswith("docs/") and f"({p})" not in PAGES["README.md"]]
    assert re.findall(r"^## (\d.*)", PAGES["CHANGELOG.md"], re.M)[0] == ered_onnx.__version__


def test_the_options_of_the_prose_and_of_scripts_exist():
    known = {"--help", "--memory-limit", "--cpus"}  # click's, Dask's and Docker's
    for option in (option for command in COMMANDS.values() for option in command.params):
        known |= {*option.opts, *option.secondary_opts}
    for script in ROOT.glob("scripts/**/*.py"):
        known |= set(re.findall(r'"(--[\w-]+)"', script.read_text("utf-8")))
    for page in PAGES:
        code = " ".join(re.findall(r"`([^`\n]+)`", prose(page)))
        code += " ".join(re.findall(r" scripts/[\w/]+\.py( [^#\n]*)", PAGES[page]))
        assert set(re.findall(r"--\w[\w-]*", code)) <= known, page


@pytest.mark.parametrize("page", PAGES)
def test_commands_parse_and_name_scripts_and_extras_that_exist(page):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    for extras in re.findall(r'pip install "\.\[(.*?)\]"', PAGES[page]):
        assert set(extras.split(",")) <= project["optional-dependencies"].keys()
    for program, *arguments in commands(page):
        if program == "ered-onnx":
            parsed(*arguments)
        for word in arguments:
            assert not word.startswith(("scripts/", "tests/", "samples/")) or (ROOT / word).exists()


def test_the_demonstration_finds_the_shake_of_its_sample(tmp_path):
    """A PSF that is declined is no error, so the README's first command would still exit with 0."""
    how = {"denoiser": lambda x, sigma: x, "tone_curve": "none", "iterations": 1}
    source, target = ROOT / "samples" / "shaken.jpg", tmp_path / "sharp.png"
    run = ered_onnx.restore_file(source, target, "deblur", **how)[""]
    assert run.settings.kernel.max() < 0.2 and not [note for note in run.notes if "PSF" in note]


def test_a_wrong_option_does_not_parse():
    with pytest.raises(click.NoSuchOption):
        parsed("restore", "a.png", "-o", "b.png", "--task", "sr", "--factor", "2")


@pytest.fixture(scope="module")
def scene(face):
    blurred = ered_onnx.degrade(face[20:, 30:][:SIDE, :SIDE], "deblur", kernel="disk:1.5", noise=2)
    return (255 * blurred.clip(0, 1)).round().astype(np.uint8)


def speckled(scene, dates):
    speckle = np.random.default_rng(0).gamma(4, 1 / 4, (dates, SIDE, SIDE))
    return ((20 + scene.mean(2)) * np.sqrt(speckle)).astype(np.float32)


def stand_in(path, image):
    """Unless an earlier command has made it. A name with no suffix is a folder of two."""
    if path.exists():
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".SAFE":
        stand_in(path / "measurement" / "s1a-iw-grd-vv.tiff", image.astype(np.uint16))
    elif path.suffix == ".zip":
        stand_in(product := path.with_suffix(".SAFE"), image)
        shutil.make_archive(path.stem, "zip", base_dir=product)
    elif path.suffix == ".dim":
        stand_in(path.with_suffix(".data") / "Sigma0_VV.img", image**2)
        path.write_text("<Dimap_Document/>")
    elif path.suffix == ".fits":
        pytest.importorskip("astropy.io.fits").writeto(path, image.mean(2))
    elif not path.suffix:
        suffix = ".png" if image.dtype == np.uint8 else ".tif"
        stand_in(path / f"a{suffix}", image)
        stand_in(path / f"b{suffix}", image[::-1])
    elif path.suffix == ".npy":
        np.save(path, image)
    elif path.suffix == ".txt":
        np.savetxt(path, image)
    elif path.suffix == ".img":
        image.astype("<f4").tofile(path)
        layout = f"samples = {SIDE}\nlines = {SIDE}\nbands = 1\ndata type = 4\nbyte order = 0"
        path.with_suffix(".hdr").write_text(f"ENVI\n{layout}\ninterleave = bsq\n")
    elif path.suffix in (".tif", ".tiff"):
        tifffile.imwrite(path, image)
    else:
        Image.fromarray(image).save(path)


def z_stack(path, psf):
    """A stack of spots. Whatever its name, it is an OME-TIFF, which states optics as a CZI does."""
    light = volumes.specimen((8, 24, 24), peak=100)
    volumes.write_ome(path, np.random.default_rng(0).poisson(light).astype(np.uint16)[None, None])
    if psf and "." in psf:
        tifffile.imwrite(psf, volumes.PSF.astype(np.float32))


def with_stand_ins(name, arguments, scene):
    """The arguments, with a window that fits, once the files that they read exist."""
    given = parsed(name, *arguments)
    image = speckled(scene, 1)[0] if "despeckle" in (name, given.get("task")) else scene
    sources = given.get("sources") or [given.get("source")]
    if patterns := [word for word in arguments if "*" in word]:
        sources = [Path(word.replace("*", date)) for word in patterns for date in "ab"]
        arguments = [*sources, *(word for word in arguments if word not in patterns)]
    if str(sources[0]).startswith("stack.") and name in ("deblur", "denoise"):
        z_stack(sources[0], given.get("kernel"))
    for path in filter(None, [*sources, given.get("reference")]):
        stand_in(path, image)
    if re.search(r"\.[a-z]+$", given.get("kernel") or ""):
        stand_in(Path(given["kernel"]), np.outer([1, 9, 1], [1, 9, 1]).astype(np.uint8))
    if given.get("window"):
        arguments = [*arguments, "--window", "4,4,40,40"]
    return arguments


def can_run(name, arguments):
    """The rest need a GPU, a cluster, a download, a pipe, a client or minutes."""
    given = parsed(name, *arguments)
    gpu = (given.get("device") or "").startswith(("cuda", "tensorrt"))
    fetched = given.get("checkpoint") in PUBLISHED
    return not (
        name in ("bench", "serve") or "-" in arguments or gpu or given.get("scheduler") or fetched
    )


def networks():
    """Small checkpoints under the names that the page on exporting uses, and its `network`."""
    torch = pytest.importorskip("torch")
    from export_references import drunet_weights, stack_weights

    class Network(torch.nn.Conv2d):
        def forward(self, image, sigma):
            return image - sigma[:, None, None, None] * super().forward(image)

    torch.save(drunet_weights(3, blocks=1), "drunet_color.pth")
    torch.save(stack_weights(1, 1), "dncnn_15.pth")
    network = Network(3, 3, 3, padding=1)
    example = (torch.rand(1, 3, 32, 32), torch.rand(1))
    torch.export.save(torch.export.export(network, example), "mine.pt2")
    return {"network": network}


def product():
    """The calibration table and the (empty) result that the page on radar reads."""
    rasterio = pytest.importorskip("rasterio")
    name, tag = "s1a-iw-grd-vv-001", "calibrationVector"
    table = Path(f"S1A_IW_GRDH.SAFE/annotation/calibration/calibration-{name}.xml")
    raster = Path(f"calm/measurement/{name}.tiff")
    for path in (table, raster):
        path.parent.mkdir(parents=True)
    values = "<pixel>0 14000</pixel><sigmaNought>600 500</sigmaNought>"
    vectors = "".join(f"<{tag}><line>{line}</line>{values}</{tag}>" for line in (0, 10000))
    table.write_text(f"<calibration><{tag}List>{vectors}</{tag}List></calibration>")
    place = {"crs": "EPSG:32631", "transform": rasterio.Affine.scale(10, -10)}
    layout = {"count": 1, "dtype": "uint16", "tiled": True, "sparse_ok": True}
    rasterio.open(raster, "w", "GTiff", 14000, 10000, **place, **layout).close()
    return {}


#: What a page needs besides images. Each gives the names that the page's code takes for granted.
PREPARATIONS = {"docs/exporting.md": networks, "docs/sar.md": product}


@pytest.mark.parametrize("page", [page for page in PAGES if not page.startswith("models/")])
def test_commands_run(page, scene, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if page == "docs/exporting.md":
        networks()
    for _, name, *arguments in (words for words in commands(page) if words[0] == "ered-onnx"):
        if can_run(name, arguments):
            outcome = run(name, *with_stand_ins(name, arguments, scene))
            assert outcome.status == 0, (name, arguments, outcome.err)


# test_operators.py runs the code of its own page, and scores it.
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python") and page != "docs/operators.md"]
)
def test_code_runs(page, scene, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"ered_onnx": ered_onnx, "np": np, "image": scene, "blurred": scene[:16, :16]}
    names |= {"stack": speckled(scene, 2)} | PREPARATIONS.get(page, dict)()
    for code in blocks(page, "python"):
        if "import spandrel" in code:  # test_export_evidence.py runs it, where that is installed
            continue
        for name in re.findall(r'(?:Image\.open|restore_file)\("(.*?)"', code):
            assert not name.startswith("samples/") or (ROOT / name).exists()
            stand_in(Path(name), scene)
        exec(compile(code, page, "exec"), names)
