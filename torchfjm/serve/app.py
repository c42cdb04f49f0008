"""The routes of `torchfjm serve`. They store nothing, and log nothing of a patient."""

import asyncio
import socket
import sys
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd
import uvicorn
from fastapi import FastAPI, Request, Response
from fastapi.middleware.trustedhost import TrustedHostMiddleware
from fastapi.responses import HTMLResponse, JSONResponse
from pydantic import BaseModel, ValidationError

from torchfjm.errors import FitWarning, InputError
from torchfjm.report.markup import tag
from torchfjm.results.forecaster import event_forecasts
from torchfjm.results.loading import load
from torchfjm.serve.form import Form
from torchfjm.serve.patient import (
    ForecastRequest,
    Note,
    PageRequest,
    RefusalError,
    read_page,
    read_request,
)
from torchfjm.serve.service import Service
from torchfjm.serve.sheet import asset, document, results

HOST, MOST_BYTES = "127.0.0.1", 1_000_000
HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors "
    "'none'",
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
}
Body = TypeVar("Body", bound=BaseModel)


def serve(run: Path, port: int, labels: Path | None) -> None:
    """Until it is interrupted. The port 0 stands for any that is free."""
    app = make_app(open_service(run, labels))
    try:
        listener = socket.create_server((HOST, port))
    except (OSError, OverflowError) as error:
        raise InputError(f"Cannot listen on port {port}: {error}. Choose another --port.") from None
    with listener:
        print(
            f"The page is at http://{HOST}:{listener.getsockname()[1]}/ until you press Ctrl+C.",
            flush=True,
        )
        config = uvicorn.Config(app, access_log=False, log_level="error", server_header=False)
        uvicorn.Server(config).run([listener])


def open_service(run: Path, labels: Path | None = None) -> Service:
    """It imports nothing of the model's owner, and refuses a model that would need that."""
    refusal = "The page cannot serve a model that needs its owner's code or a network's inputs."
    try:
        with warnings.catch_warnings(action="ignore", category=FitWarning):  # which the page shows
            model = load(run)
    except InputError as error:
        if "regist" in str(error) or "association=" in str(error):
            raise InputError(f"{refusal} Forecast from Python instead. {error}") from None
        raise
    if model._network or model._needs_log_risk:
        raise InputError(f"{refusal} Forecast from Python, or with torchfjm predict --inputs.")
    return Service.of_run(model, run, labels)


def make_app(service: Service) -> FastAPI:
    form, model = Form(service), service.model
    kinds = event_forecasts(model) if model.schema.has_event else ["outcomes"]
    # One forecast at a time, since Python's record of warnings is shared among threads.
    worker = ThreadPoolExecutor(1)
    silent: Any = dict.fromkeys(("tracing", "metrics", "logs", "auto_configure"), False)
    app = FastAPI(openapi_url=None, telemetry=silent)
    app.add_middleware(TrustedHostMiddleware, allowed_hosts=[HOST, "localhost"], www_redirect=False)
    waiting = tag("p", "This page needs JavaScript.")
    body = (
        tag("form", tag("noscript", waiting), id="form"),
        tag("div", id="results", **{"aria-live": "polite"}),
    )
    page, described = document(service, *body, is_live=True), form.to_dict()

    def forecast(request: ForecastRequest) -> dict[str, Any]:
        with warnings.catch_warnings(record=True, action="always") as raised:
            given = read_request(form, request), request.landmark, request.times
            try:
                tables = {x: getattr(model, f"predict_{x}")(*given) for x in kinds}
            except InputError as error:
                field = (
                    "times"
                    if "A time" in str(error)
                    else "landmark"
                    if "landmark" in str(error)
                    else "visits"
                )
                raise RefusalError(Note((field,), str(error))) from None
        doubts = (str(x.message) for x in raised or () if issubclass(x.category, UserWarning))
        return {x: _rows(y) for x, y in tables.items()} | {"warnings": list(dict.fromkeys(doubts))}

    def sheet(request: PageRequest) -> dict[str, Any]:
        with warnings.catch_warnings(action="ignore"):
            history, landmark, horizons, doubts = read_page(form, request)
            try:
                found = results(service, history, landmark, horizons)
            except InputError as error:
                raise RefusalError(Note(("visits",), str(error))) from None
        return {"html": found, "doubts": _detail(doubts)}

    async def answer(request: Request, kind: type[Body], work: Callable[[Body], Any]) -> Response:
        if (content := await _content(request)) is None:
            return _refusal([Note((), f"The body is over the limit of {MOST_BYTES:,} bytes.")], 413)
        try:
            body = kind.model_validate_json(content)
        except ValidationError as error:
            return _refusal(Note(x["loc"], x["msg"]) for x in error.errors()[:20])
        try:
            return JSONResponse(
                await asyncio.wrap_future(worker.submit(work, body)), headers=HEADERS
            )
        except RefusalError as error:
            return _refusal(error.notes)
        except Exception as error:  # whose message and traceback could hold a patient's values
            print(f"torchfjm: a forecast failed with a {type(error).__name__}.", file=sys.stderr)
            return _refusal([Note((), "The model could not forecast from these values.")], 500)

    @app.get("/")
    async def index() -> Response:
        return HTMLResponse(page, headers=HEADERS)

    @app.get("/page.js")
    async def script() -> Response:
        return Response(asset("page.js"), headers=HEADERS, media_type="text/javascript")

    @app.get("/page.css")
    async def style() -> Response:
        return Response(asset("page.css"), headers=HEADERS, media_type="text/css")

    @app.get("/form")
    async def fields() -> Response:
        return JSONResponse(described, headers=HEADERS)

    @app.post("/forecast")
    async def post_forecast(request: Request) -> Response:
        return await answer(request, ForecastRequest, forecast)

    @app.post("/sheet")
    async def post_sheet(request: Request) -> Response:
        return await answer(request, PageRequest, sheet)

    # The first forecast pays for torch's lazy imports, so make it now.
    worker.submit(
        sheet, PageRequest(**described["example"], horizons=str(service.horizons[0]))
    ).exception()
    return app


async def _content(request: Request) -> bytes | None:
    """None as soon as it is known to be too long."""
    if int(request.headers.get("content-length", 0)) > MOST_BYTES:
        return None
    content = bytearray()
    async for piece in request.stream():
        content += piece
        if len(content) > MOST_BYTES:
            return None
    return bytes(content)


def _rows(table: pd.DataFrame) -> list[dict[Any, Any]]:
    return table.astype(object).where(table.notna(), None).to_dict("records")


def _detail(notes: Iterable[Note]) -> list[dict[str, Any]]:
    """In FastAPI's form, but without the input."""
    return [{"loc": ["body", *place], "msg": text} for place, text in notes]


def _refusal(notes: Iterable[Note], status: int = 422) -> Response:
    return JSONResponse({"detail": _detail(notes)}, status, HEADERS)
