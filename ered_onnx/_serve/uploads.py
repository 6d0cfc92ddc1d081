"""From a request to a queued job. All that can be refused without a worker is refused here."""

import asyncio
import shutil
from collections.abc import AsyncGenerator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from starlette.datastructures import UploadFile
from starlette.formparsers import MultiPartException, MultiPartParser
from starlette.requests import ClientDisconnect, Request

from ered_onnx._files.images import open_image
from ered_onnx._files.limits import TooLargeError, pixel_limit
from ered_onnx._records.reports import as_settings
from ered_onnx._serve.formats import check_image_format, check_psf_format
from ered_onnx._serve.jobs import Job, Jobs
from ered_onnx._serve.limits import Limits, Refusal
from ered_onnx._serve.orders import EARLIER, IMAGE, PSF, REPORT, Order
from ered_onnx._serve.parameters import Parameters, Query, base_name
from ered_onnx._tasks import task_named
from ered_onnx._text import FAILURES
from ered_onnx.errors import InputError


def _check_bytes(count: int, limits: Limits) -> None:
    if count > limits.max_bytes:
        raise Refusal(413, f"the upload is past the server's limit of {limits.max_bytes:,} bytes")


async def _chunks(request: Request, jobs: Jobs, limits: Limits) -> AsyncGenerator[bytes, None]:
    count, stream = 0, request.stream()
    while True:
        try:
            async with asyncio.timeout(limits.upload_timeout):
                chunk = await anext(stream, None)
        except TimeoutError:
            raise Refusal(408, f"the upload stalled for {limits.upload_timeout:g} s") from None
        except ClientDisconnect:
            raise Refusal(499, "the client left") from None
        if chunk is None:
            return
        count += len(chunk)
        _check_bytes(count, limits)
        jobs.check_open()
        yield chunk


def _save(part: UploadFile, path: Path) -> None:
    with path.open("wb") as file:
        shutil.copyfileobj(part.file, file)


async def _receive(
    request: Request, chunks: AsyncGenerator[bytes, None], folder: Path
) -> dict[str, tuple[Path, str]]:
    """Store the upload's files. Return each one's path and the client's name for it, by part."""
    if not request.headers.get("content-type", "").lower().startswith("multipart/form-data"):
        with (folder / IMAGE).open("wb") as file:
            async for chunk in chunks:
                file.write(chunk)
        return {IMAGE: (folder / IMAGE, "")}
    try:
        form = await MultiPartParser(request.headers, chunks, max_files=4, max_fields=4).parse()
    except (MultiPartException, ValueError) as error:
        raise Refusal(400, f"cannot read the multipart body: {error}") from error
    files = {}
    try:
        for key, part in form.multi_items():
            if key not in (IMAGE, PSF, EARLIER) or key in files or not isinstance(part, UploadFile):
                rule = "a form has one file called 'image', and at most one 'psf' and one 'report'"
                raise Refusal(400, f"unexpected part {key!r}: {rule}; settings go in the query")
            name = base_name(part.filename or "")
            # MATLAB's version 4 is the one format that only its suffix tells.
            path = folder / (key + ".mat" * (key == PSF and name.lower().endswith(".mat")))
            await asyncio.to_thread(_save, part, path)
            files[key] = path, name
    finally:
        await form.close()
    if IMAGE not in files:
        raise Refusal(400, "the form has no file called 'image'")
    return files


def _check_image(order: Order, limits: Limits) -> None:
    """Refuse a format or size by the image's header. The worker counts any further pages."""
    path = order.folder / IMAGE
    check_image_format(path, order.names[path])
    try:
        with pixel_limit(0):  # so that the reader stops as soon as it knows the size
            open_image(path, radar=task_named(order.query.settings.task).radar).close()
    except TooLargeError as error:
        if error.pixels * order.scale**2 > limits.max_pixels:
            raise order.too_large(error.pixels, limits.max_pixels) from error
    except FAILURES as error:
        raise order.refusal(error) from error


def _with_psf(query: Query, path: Path, name: str) -> Query:
    if query.settings.kernel is not None:
        raise InputError("the PSF is given twice: as the parameter kernel, and as the part 'psf'")
    check_psf_format(path, name)
    return replace(query, settings=replace(query.settings, kernel=path))


def _earlier_report(
    query: Query, files: dict[str, tuple[Path, str]], jobs: Jobs
) -> tuple[Path, str] | None:
    """Return the path of the report that a request follows, if any, and a name for it."""
    if query.earlier_job is None:
        return (files[EARLIER][0], files[EARLIER][1] or "the report") if EARLIER in files else None
    if EARLIER in files:
        raise InputError("the report is given twice: as from_report, and as the part 'report'")
    with suppress(Refusal):
        if (job := jobs.find(query.earlier_job)).state == "done":
            return job.folder / REPORT, "that job's report"
    raise InputError("from_report is not the id of a finished job: it may have expired")


def _with_report(query: Query, path: Path, name: str) -> Query:
    """Add a report to the settings, with the options of its run."""
    try:
        return replace(query, settings=as_settings(query.settings, {"from_report": path}))
    except InputError as error:
        raise InputError(str(error).replace(str(path), name)) from error


async def submit(
    request: Request, parameters: Parameters, jobs: Jobs, limits: Limits, kept: bool
) -> Job:
    """Read and check an upload, and queue its job, which outlives the request if it is `kept`.

    Raises Refusal, and then leaves no file.
    """
    job = None
    try:
        query = await asyncio.to_thread(parameters.parse, request.query_params.multi_items())
        _check_bytes(int(request.headers.get("content-length", 0)), limits)
        job = jobs.admit(kept)
        files = await _receive(request, _chunks(request, jobs, limits), job.folder)
        query = replace(query, name=query.name or files[IMAGE][1])
        names = {files[IMAGE][0]: query.name or "the input"}
        if PSF in files:
            path, name = files[PSF]
            names[path] = name or "the PSF"
            query = _with_psf(query, path, names[path])
        if earlier := _earlier_report(query, files, jobs):
            names[earlier[0]] = earlier[1]
            query = await asyncio.to_thread(_with_report, query, *earlier)
        order = Order(job.folder, query, names, kept)
        await asyncio.to_thread(_check_image, order, limits)
        jobs.submit(job, order)
    except BaseException as error:
        if job:
            jobs.discard(job)
        if isinstance(error, InputError):
            raise Refusal(400, str(error)) from error
        if isinstance(error, OSError):
            raise Refusal(507, f"the server cannot store the upload: {error.strerror}") from error
        raise
    return job
