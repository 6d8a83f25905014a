"""The console's routes."""

import hashlib
import secrets
import time
from collections.abc import Callable, Collection
from typing import NamedTuple, TypeVar

from pydantic import BaseModel, ValidationError
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.requests import Request
from starlette.responses import HTMLResponse, JSONResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from gridmend.console.desk import Desk, Refused, Wish
from gridmend.console.guard import SameSiteOnly
from gridmend.console.panels import Panels, render
from gridmend.console.watch import Watch
from gridmend.files.errors import InputError
from gridmend.grid.network import Network
from gridmend.reports.diagram.scene import Diagram

MAX_BODY_BYTES = 8192  # a real request has about 100

Body = TypeVar("Body", bound=BaseModel)


class DemoHooks(NamedTuple):
    """The demo's handles on its simulated field. A real site's console has none."""

    strike: Callable[[str], None] | None = None
    repair: Callable[[], None] | None = None


class _Strike(BaseModel):
    element: str


class Console:
    def __init__(self, network: Network, watch: Watch, desk: Desk, token: str, demo: DemoHooks) -> None:
        self._network, self._watch, self._desk, self._token, self._demo = network, watch, desk, token, demo
        self._panels: dict[str, Panels] = {diagram.layout.kind: Panels(diagram) for diagram in Diagram.choices(network)}
        self._run_id = secrets.token_hex(4)

    def app(self, host_names: Collection[str]) -> Starlette:
        return Starlette(
            routes=[
                Route("/", self._page),
                Route("/panels", self._changed_panels),
                Route("/operator", self._operator, methods=["POST"]),
                Route("/demo/strike", self._strike, methods=["POST"]),
                Route("/demo/repair", self._repair, methods=["POST"]),
                Mount("/static", StaticFiles(packages=[(__package__, "static"), ("gridmend.reports", "static")])),
            ],
            middleware=[Middleware(SameSiteOnly, host_names=host_names)],
            exception_handlers=dict.fromkeys((HTTPException, InputError, Refused), _explain),
        )

    def _panels_for(self, request: Request) -> Panels:
        return self._panels.get(request.query_params.get("layout", "")) or next(iter(self._panels.values()))

    def _page(self, request: Request) -> Response:
        layout = self._panels_for(request).diagram.layout
        return HTMLResponse(
            render(
                "console.html",
                network=self._network,
                layout=layout,
                layouts=list(self._panels),
                demo=self._demo,
                run_id=self._run_id,
            )
        )

    def _changed_panels(self, request: Request) -> Response:
        """The panels whose digests the page does not list in `have`."""
        have = request.query_params.get("have", "").split(",")
        changed = {}
        for name, html in self._panels_for(request).of(self._watch.view, time.time()).items():
            digest = hashlib.blake2s(f"{name} {html}".encode(), digest_size=8).hexdigest()
            if digest not in have:
                changed[name] = {"digest": digest, "html": html}
        return JSONResponse({"run_id": self._run_id, "panels": changed})

    async def _operator(self, request: Request) -> Response:
        self._check_token(request)
        return JSONResponse({"text": await run_in_threadpool(self._desk.ask, await _body(request, Wish))})

    async def _strike(self, request: Request) -> Response:
        if self._demo.strike is None:
            raise HTTPException(404)
        self._check_token(request)
        element = self._network.element_named((await _body(request, _Strike)).element)
        await run_in_threadpool(self._demo.strike, element)
        return JSONResponse({"text": f"Struck a fault on {element}."})

    async def _repair(self, request: Request) -> Response:
        if self._demo.repair is None:
            raise HTTPException(404)
        self._check_token(request)
        await run_in_threadpool(self._demo.repair)
        return JSONResponse({"text": "Every fault is repaired."})

    def _check_token(self, request: Request) -> None:
        offered = request.headers.get("authorization", "")
        if not secrets.compare_digest(offered.encode(), f"Bearer {self._token}".encode()):
            raise HTTPException(401, "Not sent. The token is wrong or missing.", {"WWW-Authenticate": "Bearer"})


async def _body(request: Request, model: type[Body]) -> Body:
    body = b""
    async for chunk in request.stream():
        body += chunk
        if len(body) > MAX_BODY_BYTES:
            raise HTTPException(413, f"The request is longer than {MAX_BODY_BYTES} bytes.")
    try:
        return model.model_validate_json(body)
    except ValidationError as error:
        problem = error.errors()[0]
        raise InputError(": ".join([*map(str, problem["loc"]), problem["msg"]])) from error


def _explain(_: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return JSONResponse({"text": error.detail}, error.status_code, error.headers)
    return JSONResponse({"text": str(error)}, 409 if isinstance(error, Refused) else 400)
