"""The service gives the command's results and lines."""

import gzip
import io
import json
import socket
import struct
import zlib
from dataclasses import fields
from urllib.parse import unquote, urlencode

import click
import hypothesis
import numpy as np
import pytest
import schemathesis
import tifffile
from PIL import Image, ImageOps
from schemathesis.specs.openapi.checks import positive_data_acceptance
from serving import ENDLESS, QUICK, encoded, refused, serving, wait_for

from ered_onnx._cli.restore import command as restore_command
from ered_onnx._files import registry
from ered_onnx._records.settings import Settings
from ered_onnx._serve.formats import SERVED
from ered_onnx._serve.parameters import Parameters
from ered_onnx._serve.schemas import Page, Report

HOSTILE = '<img src=x onerror=alert(1)>é".png'


@pytest.fixture(scope="module")
def running_server(tmp_path_factory):
    options = ("--workers", 2, "--allow-host", "Lab.test")
    with serving(tmp_path_factory.mktemp("server"), *options) as server:
        yield server


@pytest.fixture
def server(running_server):
    yield running_server
    wait_for(lambda: not running_server.files())


@pytest.fixture(scope="module")
def png(face):
    return encoded(face[:40, :48])


@pytest.fixture
def command(run, tmp_path):
    """Run `restore` on the same content, with the query as its options."""

    def invoke(content, name, output, **query):
        (tmp_path / name).write_bytes(content)
        options = [f"--{key.replace('_', '-')}={value}" for key, value in query.items()]
        where = (tmp_path / name, "-o", tmp_path / output, "--threads", 1, "--device", "cpu")
        return run("restore", *where, *options)

    return invoke


@pytest.mark.parametrize(
    ("kind", "output", "query"),
    [
        ("JPEG", "out.jpg", {"task": "denoise"}),
        ("GIF", "out.png", {"task": "sr", "scale": 3, "window": "2,3,20,24"}),
        ("BMP", "out.bmp", {"task": "sr", "kernel": "bicubic", "scale": 3, "quality": "draft"}),
        ("PNG", "out.tif", {"task": "deblur", "kernel": "line:5,30", "tone_curve": "srgb"}),
        ("TIFF", "out.tif", {"task": "despeckle", "sar": "amplitude", "looks": 2, "seed": 3}),
    ],
)
def test_the_answer_is_the_file_that_the_command_writes(
    server, command, tmp_path, face, kind, output, query
):
    content = encoded(face[:40, :48, 0] if kind == "TIFF" else face[:40, :48], kind)
    assert command(content, "in", output, **query, report=tmp_path / "report.json").status == 0
    response = server.restore(content, **query, **({"format": "tif"} if kind == "PNG" else {}))
    assert response.content == (tmp_path / output).read_bytes()
    assert response.headers["Content-Type"] == Image.open(tmp_path / output).get_format_mimetype()

    (run,) = json.loads((tmp_path / "report.json").read_text())["runs"]
    report = json.loads(response.headers["Ered-Report"])
    estimates = report["pages"][0]["estimates"]
    assert report["notes"] == run["notes"] and list(estimates) == run["estimated"]
    assert all(run["settings"][key] == estimates[key] for key in estimates.keys() - {"kernel"})
    assert server.metric("ered_worker_starts_total") == 2


def test_multipart_adds_a_psf(server, command, png, tmp_path):
    (psf := tmp_path / "psf.txt").write_text("0 1 0\n0 2 3\n0 0 1\n")
    assert command(png, "in.png", "out.png", task="deblur", kernel=psf, noise=3).status == 0
    files = {"image": ("../../a.png", png), "psf": ("psf.txt", psf.read_bytes())}
    response = server.restore(files=files, task="deblur", noise=3)
    assert response.content == (tmp_path / "out.png").read_bytes()
    assert response.headers["Content-Disposition"] == 'attachment; filename="a-restored.png"'

    assert refused(server.restore(files=files, task="deblur", kernel="box:3"), 400, "twice")
    assert refused(server.restore(files=files, task="denoise"), 400, "does not apply")
    assert refused(server.restore(files={"psf": files["psf"]}, task="deblur"), 400, "no file")
    assert refused(server.restore(files=files | {"model": png}, task="sr"), 400, "'model'")
    files["psf"] = ("mine.txt", b"no numbers")
    assert refused(server.restore(files=files, task="deblur"), 422, "mine.txt")
    broken = {"Content-Type": "multipart/form-data; boundary=x"}
    assert refused(server.restore(png, broken, task="deblur"), 400, "multipart")


@pytest.mark.parametrize(
    ("length", "status", "query"),
    [
        (None, 400, {}),
        (None, 400, {"task": "sharpen"}),
        (None, 400, {"task": "denoise", "noise": "nan"}),
        (None, 400, {"task": "denoise", "scale": 2}),
        (None, 400, {"task": "sr", "scale": "--help"}),
        (None, 400, {"task": "deblur", "kernel": "gaussian:x"}),
        (None, 422, {"task": "denoise", "window": "0,0,900,900"}),
        (0, 422, QUICK),
        (20, 422, QUICK),
        (300, 422, QUICK),
    ],
)
def test_bad_input_gets_the_line_of_the_command(
    server, command, png, tmp_path, length, status, query
):
    line = command(png[:length], "in.png", "out.png", **query).err
    response = server.restore(png[:length], name="in.png", **query)
    expected = line.strip().removeprefix("error: ").replace(str(tmp_path / "in.png"), "in.png")
    assert (response.status_code, response.json()) == (status, {"detail": expected})


def test_no_parameter_names_anything_on_the_server(server, png, tmp_path):
    np.save(psf := tmp_path / "psf.npy", np.ones((3, 3)))
    for key in ("model", "output", "reference", "report", "save_kernel", "scheduler", "device"):
        assert refused(server.restore(png, **QUICK, **{key: str(psf)}), 400, "no parameter")
    for key in ("kernel", "psf", "transform", "format", "tone_curve"):
        there, missing = (
            server.restore(png, task="deblur", **{key: str(path)})
            for path in (psf, tmp_path / "no.npy")
        )
        assert there.status_code == 400 and there.text.replace("psf.npy", "no.npy") == missing.text
    twice = server.client.post("/v1/restore?task=sr&task=deblur", content=png)
    assert refused(twice, 400, "2 times")


def test_a_new_setting_is_offered_unless_it_is_free_text():
    def offered(*options):
        return {parameter["name"] for parameter in Parameters(options).openapi()}

    assert "tile" in offered(click.Option(["--tile"], type=int))
    assert "tile" not in offered(
        click.Option(["--tile"]), click.Option(["--tile"], type=click.Path())
    )
    # A setting that is free text fails here, until `_SAFE_TEXT` has it or it is excepted.
    options = {option.name for option in restore_command.params}
    settings = {field.name.rstrip("_") for field in fields(Settings) if field.name in options}
    assert settings <= offered(*restore_command.params)


def test_files_that_point_to_others_are_refused(server, png, tmp_path):
    (tmp_path / "secret.png").write_bytes(png)
    vrt = f"""<VRTDataset rasterXSize="48" rasterYSize="40"><VRTRasterBand dataType="Byte" band="1">
        <SimpleSource><SourceFilename>{tmp_path / "secret.png"}</SourceFilename></SimpleSource>
        </VRTRasterBand></VRTDataset>""".encode()
    hdf5 = b"MATLAB 7.3 MAT-file".ljust(512) + b"\x89HDF"
    dimap, packed = b'<Dimap_Document name="a.dim">', gzip.compress(b"SIMPLE  = T")
    for content in (vrt, hdf5, dimap, packed, b"PK\x03\x04" + bytes(40)):
        assert refused(server.restore(content, name="a.png", **QUICK), 415, "cannot read a.png")
    for psf, status in ((vrt, 422), (hdf5, 415), (dimap, 415), (packed, 415)):
        files = {"image": ("a.png", png), "psf": ("psf.vrt", psf)}
        assert refused(server.restore(files=files, task="deblur", noise=2), status, "psf.vrt")
    assert set(SERVED) <= {known.title for known in registry.formats() if known.signature}


def test_an_ome_tiff_is_not_followed_to_its_other_files(server, tmp_path):
    def ome(path, level, description):
        plane = np.full((40, 48), level, np.uint8)
        tifffile.imwrite(path, plane, description=description, metadata=None)

    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1"><UUID FileName="{tmp_path}/{z}.ome.tif">'
        f"urn:uuid:{z}</UUID></TiffData>"
        for z in (0, 1)
    )
    sizes = 'SizeX="48" SizeY="40" SizeZ="2" SizeC="1" SizeT="1" DimensionOrder="XYZCT"'
    pixels = f'<Image ID="Image:0"><Pixels ID="Pixels:0" Type="uint8" {sizes}>{planes}</Pixels>'
    for z, level in enumerate((50, 200)):
        head = f'<?xml version="1.0"?><OME UUID="urn:uuid:{z}">'
        ome(tmp_path / f"{z}.ome.tif", level, f"{head}{pixels}</Image></OME>")
    assert tifffile.imread(tmp_path / "0.ome.tif").max() == 200  # tifffile itself follows it
    response = server.restore((tmp_path / "0.ome.tif").read_bytes(), **QUICK, format="npy")
    assert np.load(io.BytesIO(response.content)).max() < 60


def test_a_header_that_promises_too_many_pixels_is_refused(server, png):
    header = b"IHDR" + struct.pack(">II", 20_000, 15_000) + png[24:29]
    bomb = png[:12] + header + struct.pack(">I", zlib.crc32(header)) + png[33:]
    assert refused(server.restore(bomb, **QUICK), 413, "300,000,000 pixels")


def test_names_and_notes_stay_text_in_headers(server, png):
    response = server.restore(png, name=f"a\r\nSet-Cookie: x=1; {HOSTILE}", **QUICK)
    assert "Set-Cookie" not in response.headers
    name = response.headers["Content-Disposition"].removeprefix("attachment; filename*=utf-8''")
    assert unquote(name) == r"a\r\nSet-Cookie: x=1; " + HOSTILE.replace(".png", "-restored.png")

    pages = [Page(name=f"{n}\r\n\x7f×", estimates={"noise": n}, seconds=1) for n in range(500)]
    header = Report(notes=["σ\nis high"], pages=pages).header()
    assert header.isascii() and header.isprintable() and len(header) <= 3000
    report = Report.model_validate_json(header)
    assert report.notes == ["σ\nis high"] and report.pages == pages[: 500 - report.omitted]


def test_host_and_origin_are_checked(server):
    def status(**headers):
        return server.client.get("/healthz", headers=headers).status_code

    for host in ("localhost", "localhost:1", "[::1]:80", "127.0.0.1", "lab.TEST:8000"):
        assert status(Host=host) == status(Host=host, Origin=f"http://{host}") == 200
    for host in ("other.test", "localhost.other.test", "localhost@other.test", "192.0.2.1", ""):
        assert status(Host=host) == 403
    for origin in ("http://other.test", "null", "http://127.0.0.1:1", server.url + ".other.test"):
        assert status(Origin=origin) == 403
    portless = {"Host": "lab.test", "Origin": "https://lab.test:8443"}  # as nginx's $host makes it
    assert status(**portless) == status(**portless, **{"Sec-Fetch-Site": "same-origin"}) == 200
    assert status(**portless, **{"Sec-Fetch-Site": "same-site"}) == 403
    assert status(Host="lab.test", Origin="https://lab.test.other.test:8443") == 403
    assert refused(server.restore(b"x", {"Origin": "null"}, **QUICK), 403, "may not")


def test_a_job_keeps_its_result_psf_report_and_previews(server, face):
    counts = (face[:40, :48, 1] * 4000).astype(np.uint16)
    tifffile.imwrite(content := io.BytesIO(), counts)
    query = {"task": "deblur", "kernel": "box:3"}
    job = server.job(content.getvalue(), **query, previews=True)
    status = server.finished(job)
    assert (status["state"], status["progress"]) == ("done", 1) and status["expires_in"] > 400
    result = server.client.get(f"{job}/result")
    assert result.content == server.restore(content.getvalue(), **query).content
    assert json.loads(result.headers["Ered-Report"]) == status["report"]

    def fetched(name):
        return io.BytesIO(server.client.get(f"{job}/{name}").content)

    assert np.allclose(np.load(fetched("psf")), np.full((3, 3), 1 / 9))
    (run,) = json.load(fetched("report"))["runs"]
    assert run["settings"]["noise"] == status["report"]["pages"][0]["estimates"]["noise"]
    for name, values in (("before", counts), ("after", tifffile.imread(fetched("result")))):
        shown = np.asarray(Image.open(fetched(f"previews/{name}")))
        assert np.ptp(shown) > 150 and np.corrcoef(shown.ravel(), values.ravel())[0, 1] > 0.99
    assert server.client.delete(job).status_code == 204
    assert refused(server.client.get(job), 404, "no such job")


@pytest.mark.parametrize("orientation", [1, 6])
def test_previews_of_a_png_are_upright(server, face, orientation):
    (exif := Image.Exif())[0x0112] = orientation
    content = encoded(face[:40, :48], exif=exif)
    server.finished(job := server.job(content, **QUICK, previews=True))
    shown = Image.open(io.BytesIO(server.client.get(f"{job}/previews/before").content))
    assert np.array_equal(shown, ImageOps.exif_transpose(Image.open(io.BytesIO(content))))
    server.client.delete(job)


def test_a_report_is_followed_as_a_job_or_as_a_file(server, png):
    job = server.job(png, task="denoise", strength=0.5)
    told = server.finished(job)["report"]
    assert told["outcome"] == told["pages"][0]["outcome"] and told["pages"][0]["estimates"]
    assert len(told["note_codes"]) == len(told["notes"])
    result, report = (server.client.get(f"{job}/{name}").content for name in ("result", "report"))
    by_id = server.restore(png, task="denoise", from_report=job.rpartition("/")[2])
    how = {"url": "/v1/restore", "params": {"task": "denoise"}}
    by_file = server.client.post(**how, files={"image": png, "report": report})
    assert by_id.content == by_file.content == result
    assert '"estimates":{}' in by_id.headers["Ered-Report"]
    damaged = server.client.post(**how, files={"image": png, "report": ("old.json", b"{")})
    assert refused(damaged, 400, "cannot use old.json")
    assert refused(
        server.restore(png, task="denoise", from_report="/etc/hosts"), 400, "finished job"
    )
    server.client.delete(job)


def test_a_failed_job_says_why(server, png):
    job = server.job(png[:300], **QUICK)
    assert server.finished(job)["error"].startswith("cannot read the input")
    assert refused(server.client.get(f"{job}/result"), 422, "cannot read the input")
    server.client.delete(job)


def test_jobs_show_progress_and_can_be_cancelled(server, png):
    cancelled = server.metric("ered_restorations_total", outcome="cancelled")
    jobs = [server.job(png, **ENDLESS) for _ in range(4)]
    wait_for(lambda: all(server.status(job)["progress"] > 0 for job in jobs[:2]))
    assert [server.status(job)["ahead"] for job in jobs] == [None, None, 0, 1]
    assert refused(server.client.get(f"{jobs[0]}/result"), 409, "still running")
    for job in reversed(jobs):
        server.client.delete(job)
    assert server.restore(png, **QUICK).status_code == 200
    wait_for(lambda: server.metric("ered_restorations_total", outcome="cancelled") == cancelled + 4)


@pytest.mark.parametrize("whole", [True, False])
def test_a_client_that_leaves_stops_its_work(server, png, whole):
    head = f"POST /v1/restore?{urlencode(ENDLESS)} HTTP/1.1\r\nHost: localhost\r\n"
    with socket.create_connection(server.address) as connection:
        length = len(png) + (not whole)
        connection.sendall(f"{head}Content-Length: {length}\r\n\r\n".encode() + png)
        wait_for(lambda: server.metric("ered_running") if whole else server.files())
    wait_for(lambda: not server.files() and not server.metric("ered_running"))


def test_health_readiness_and_metrics(server):
    assert server.client.get("/readyz").json() == {"status": "ready", "devices": ["cpu"] * 2}
    before = server.metric("ered_requests_total", route="/v1/jobs/{id}", status="404")
    server.client.get("/v1/jobs/unheard-of")
    assert server.metric("ered_requests_total", route="/v1/jobs/{id}", status="404") == before + 1
    assert "unheard-of" not in server.client.get("/metrics").text


def test_probes_may_use_head_and_leave_out_host(server, png):
    for path in ("/healthz", "/readyz", "/metrics", "/", "/openapi.json"):
        for method in ("GET", "HEAD"):
            with socket.create_connection(server.address) as connection:
                connection.sendall(f"{method} {path} HTTP/1.0\r\n\r\n".encode())
                head, _, body = connection.makefile("rb").read().partition(b"\r\n\r\n")
            assert head.startswith(b"HTTP/1.1 200") and bool(body) == (method == "GET")
    server.finished(job := server.job(png, **QUICK))
    head, whole = (server.client.request(verb, f"{job}/result") for verb in ("HEAD", "GET"))
    assert int(head.headers["Content-Length"]) == len(whole.content)
    server.client.delete(job)


def test_a_wrong_method_is_told_the_right_ones(server):
    assert server.client.put("/v1/jobs/any").headers["Allow"] == "DELETE, GET, HEAD"
    assert refused(server.client.post("/healthz"), 405, "takes GET")


def test_schemathesis_finds_no_fault(server):
    schema = schemathesis.openapi.from_url(f"{server.url}/openapi.json")
    for operation in (result.ok() for result in schema.get_all_operations()):

        @hypothesis.settings(
            max_examples=12 if operation.method == "post" else 2,
            suppress_health_check=list(hypothesis.HealthCheck),
        )
        @hypothesis.given(operation.as_strategy())
        def check(case):
            # No schema can say which bytes are an image, or which settings go together.
            response = case.call_and_validate(excluded_checks=[positive_data_acceptance])
            if response.status_code == 202:
                server.client.delete(response.headers["location"][0])

        check()
