"""The routes."""

import asyncio
from collections.abc import Sequence
from typing import Any, Literal

import click
from fastapi import APIRouter, Depends, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse
from fastapi.routing import APIRoute
from fastapi.security import HTTPBearer
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.routing import Route
from starlette.types import Receive, Scope, Send

from ered_onnx import __version__
from ered_onnx._serve import schemas
from ered_onnx._serve.guards import Access, Guard, one_line, refusal_response
from ered_onnx._serve.jobs import Job, Jobs, first_of
from ered_onnx._serve.limits import Limits, Refusal
from ered_onnx._serve.orders import REPORT, USED_PSF
from ered_onnx._serve.parameters import PREVIEWS, Parameters
from ered_onnx._serve.schemas import FAILURES, JobStatus, Report, binary, refusals
from ered_onnx._serve.site import add_site, media_type_of, path_prefix
from ered_onnx._serve.uploads import submit

_DESCRIPTION = (
    "Deblurs, upscales, denoises and despeckles image files. "
    "The query parameters are the options of `ered-onnx restore`."
)


class _JobFile(FileResponse):
    """A file of a finished job, whose folder stays until the file is sent."""

    def __init__(self, jobs: Jobs, job: Job, name: str | None, filename: str | None = None) -> None:
        if job.refusal:
            raise Refusal(job.refusal.status, job.refusal.line, job.refusal.retry_after)
        if job.state != "done":
            raise Refusal(409, f"the job is still {job.state}", retry_after=1)
        if not job.folder.is_dir():
            raise Refusal(404, "the job's files were deleted from the server's temporary folder")
        if name is None or not (job.folder / name).is_file():
            raise Refusal(404, "the job has no such file: it has no PSF, or drew no previews")
        media_type = media_type_of(filename or name)
        super().__init__(job.folder / name, media_type=media_type, filename=filename)
        self._jobs, self._job = jobs, job
        job.holders += 1

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            await super().__call__(scope, receive, send)
        finally:
            self._jobs.release(self._job)


def _result(jobs: Jobs, job: Job) -> Response:
    response = _JobFile(jobs, job, job.answer.get("result"), job.answer.get("filename"))
    report, beside = Report(**job.answer["report"]), response.headers["Content-Disposition"]
    response.headers[schemas.REPORT_HEADER] = report.header(len(beside))
    return response


def _status(jobs: Jobs, job: Job) -> JobStatus:
    now = asyncio.get_running_loop().time()
    return JobStatus(
        id=job.id,
        state=job.state,
        ahead=jobs.ahead_of(job),
        progress=round(min(job.progress, 1), 4),
        error=one_line(job.refusal.line) if job.refusal else None,
        report=job.answer.get("report"),
        summary=job.answer.get("summary", []),
        has_psf=job.answer.get("has_psf", False),
        filename=job.answer.get("filename"),
        expires_in=round(max(job.expiry.when() - now, 0), 1) if job.expiry else None,
    )


def _restoring_routes(
    routes: APIRouter, jobs: Jobs, limits: Limits, options: Sequence[click.Parameter]
) -> None:
    of_request, of_job = Parameters(options), Parameters(options, PREVIEWS)

    @routes.post(
        "/v1/restore",
        response_class=Response,
        responses=schemas.RESTORED | refusals(400, 408, 429, *FAILURES),
        openapi_extra={"parameters": of_request.openapi(), "requestBody": schemas.UPLOAD},
    )
    async def restore(request: Request) -> Response:
        """Restore a file, and answer with the result. Closing the connection stops the work."""
        job = await submit(request, of_request, jobs, limits, kept=False)
        try:
            # The body has been read, so the next message says that the client has left.
            await first_of(job.ended.wait(), request.receive())
            if not job.ended.is_set():
                raise Refusal(499, "the client left")
            return _result(jobs, job)
        finally:
            jobs.discard(job)

    @routes.post(
        "/v1/jobs",
        status_code=202,
        response_description="The job is queued, and Location has its address.",
        responses=refusals(400, 408, 413, 415, 422, 429, 503, 507),
        openapi_extra={"parameters": of_job.openapi(), "requestBody": schemas.UPLOAD},
    )
    async def create_job(request: Request, response: Response) -> JobStatus:
        """Queue a restoration that goes on without the connection."""
        prefix = path_prefix(request)
        job = await submit(request, of_job, jobs, limits, kept=True)
        response.headers["Location"] = f"{prefix}/v1/jobs/{job.id}"
        return _status(jobs, job)


def _job_routes(routes: APIRouter, jobs: Jobs) -> None:
    def get(name: str, responses: schemas.Responses) -> Any:
        responses = responses | refusals(404, 409, *FAILURES)
        return routes.get(f"/v1/jobs/{{id}}/{name}", response_class=Response, responses=responses)

    @routes.get("/v1/jobs/{id}", responses=refusals(404, 422))
    async def get_job(id: str) -> JobStatus:
        """A job's state and progress, and in the end its estimates and notes."""
        return _status(jobs, jobs.find(id))

    @routes.delete("/v1/jobs/{id}", status_code=204, responses=refusals(404, 422))
    async def delete_job(id: str) -> None:
        """Cancel a job if it is unfinished, and remove it with its files."""
        jobs.discard(jobs.find(id))

    @get("result", schemas.RESTORED)
    async def get_result(id: str, request: Request) -> Response:
        """What /v1/restore would have answered: the result, or why there is none."""
        job = jobs.find(id)
        # A client that asked for previews has yet to fetch them, and deletes the job when it has.
        is_last = job.ended.is_set() and not job.order.query.previews
        job.collected |= is_last and request.method == "GET"
        return _result(jobs, job)

    @get("psf", binary("A NumPy .npy file.", "application/octet-stream"))
    async def get_psf(id: str) -> Response:
        """The PSF of the first page, estimated or given, as --save-kernel writes it."""
        return _JobFile(jobs, jobs.find(id), USED_PSF, "psf.npy")

    @get("report", {200: {"description": "JSON.", "content": {"application/json": {}}}})
    async def get_report(id: str) -> Response:
        """The whole record of each page, as in the `runs` of --report."""
        return _JobFile(jobs, jobs.find(id), REPORT)

    @get("previews/{image}", binary("The first page, at full size.", "image/*"))
    async def get_preview(id: str, image: Literal["before", "after", "psf"]) -> Response:
        """An image that any browser shows, of a job that was created with previews=true."""
        job = jobs.find(id)
        name, suffix = job.answer.get("previews", {}).get(image, (None, ""))
        return _JobFile(jobs, job, name, image + suffix)


def _add_head_routes(router: APIRouter) -> None:
    """Have every GET route answer HEAD too, as HTTP asks and FastAPI does not."""
    for route in list(router.routes):
        if isinstance(route, APIRoute) and "GET" in (route.methods or ()):
            how: dict[str, Any] = {"methods": ["HEAD"], "include_in_schema": False}
            router.add_api_route(route.path, route.endpoint, **how)


def create_app(
    jobs: Jobs, limits: Limits, access: Access, options: Sequence[click.Parameter]
) -> FastAPI:
    """Build the application. Its parameters are taken from the `restore` command's `options`."""
    app = FastAPI(
        title="ered-onnx",
        version=__version__,
        description=_DESCRIPTION,
        openapi_url=None,  # and with it FastAPI's own pages, which load scripts from other sites
        redirect_slashes=False,
        responses=refusals(403),
        generate_unique_id_function=lambda route: route.name,
    )
    app.add_middleware(Guard, access=access, metrics=jobs.metrics)
    # Guard checks the token. This only tells OpenAPI of it.
    security = [Depends(HTTPBearer(auto_error=False))] if access.token else []
    private = APIRouter(dependencies=security, responses=refusals(401))
    _restoring_routes(private, jobs, limits, options)
    _job_routes(private, jobs)

    @private.get("/metrics", response_class=Response, responses=binary("Text.", "text/plain"))
    async def metrics() -> Response:
        """Counts and times, for Prometheus."""
        return Response(generate_latest(jobs.metrics.registry), media_type=CONTENT_TYPE_LATEST)

    @app.get("/healthz")
    async def health() -> schemas.Health:
        """Answers for as long as the server lives."""
        return schemas.Health(version=__version__)

    @app.get("/readyz", responses=refusals(503))
    async def readiness() -> schemas.Readiness:
        """Whether a worker has loaded its model, and the server is not shutting down."""
        jobs.check_open()
        if not jobs.devices():
            raise Refusal(503, "the model is loading", retry_after=1)
        return schemas.Readiness(devices=jobs.devices())

    @app.exception_handler(RequestValidationError)
    async def unknown_path(request: Request, error: RequestValidationError) -> Response:
        return refusal_response(Refusal(404, error.errors()[0]["msg"]))

    @app.exception_handler(405)
    async def wrong_method(request: Request, error: Exception) -> Response:
        """Answer with all the path's methods. Starlette names only those of its first route."""
        routes = (route for route in (*app.routes, *private.routes) if isinstance(route, Route))
        found = (route for route in routes if route.path_regex.match(request.scope["path"]))
        allowed = ", ".join(sorted({method for route in found for method in route.methods or ()}))
        refusal = Refusal(405, f"this path takes {allowed}, not {request.method}")
        refusal.headers["Allow"] = allowed
        return refusal_response(refusal)

    add_site(app)
    for router in (app.router, private):
        _add_head_routes(router)
    app.include_router(private)
    return app
