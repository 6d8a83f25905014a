"""The console's routes."""

import hashlib
import secrets
import time
from collections.abc import Callable, Collection
from typing import NamedTuple, TypeVar
from urllib.parse import quote

from pydantic import BaseModel, ValidationError
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.requests import Request
from starlette.responses import HTMLResponse, JSONResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from gridmend.console.desk import Acknowledgement, Desk, Refused, Signed, Wish
from gridmend.console.devices import search
from gridmend.console.guard import SameSiteOnly
from gridmend.console.panels import Choices, Panels
from gridmend.console.tokens import Tokens, UnknownToken
from gridmend.console.watch import Watch
from gridmend.files.errors import InputError
from gridmend.grid.names import renamed
from gridmend.grid.network import Network
from gridmend.reports.diagram.scene import Diagram
from gridmend.reports.plain_words import without_codes

MAX_BODY_BYTES = 8192  # a real request has about 100

Body = TypeVar("Body", bound=BaseModel)


class DemoHooks(NamedTuple):
    """The demo's handles on its simulated field. A real site's console has none."""

    strike: Callable[[str], None] | None = None
    repair: Callable[[], None] | None = None


class _Strike(BaseModel):
    element: str


class Console:
    def __init__(self, network: Network, watch: Watch, desk: Desk, tokens: Tokens, demo: DemoHooks) -> None:
        self._network, self._watch, self._desk, self._tokens, self._demo = network, watch, desk, tokens, demo
        self._panels: dict[str, Panels] = {diagram.layout.kind: Panels(diagram) for diagram in Diagram.choices(network)}
        self._run_id = secrets.token_hex(4)

    def app(self, host_names: Collection[str]) -> Starlette:
        return Starlette(
            routes=[
                Route("/", self._page),
                Route("/panels", self._changed_panels),
                Route("/find", self._find),
                Route("/operator", self._operator, methods=["POST"]),
                Route("/acknowledge", self._acknowledge, methods=["POST"]),
                Route("/demo/strike", self._strike, methods=["POST"]),
                Route("/demo/repair", self._repair, methods=["POST"]),
                Mount("/static", StaticFiles(packages=[(__package__, "static"), ("gridmend.reports", "static")])),
            ],
            middleware=[Middleware(SameSiteOnly, host_names=host_names)],
            exception_handlers=dict.fromkeys((HTTPException, InputError, Refused), self._explain),
        )

    def _panels_for(self, request: Request) -> Panels:
        return self._panels.get(request.query_params.get("layout", "")) or next(iter(self._panels.values()))

    def _page(self, request: Request) -> Response:
        panels = self._panels_for(request)
        return HTMLResponse(
            panels.render(
                "console.html",
                network=self._network,
                layout=panels.diagram.layout,
                is_personal=self._tokens.is_personal,
                layouts=list(self._panels),
                demo=self._demo,
                run_id=self._run_id,
            )
        )

    def _changed_panels(self, request: Request) -> Response:
        """The panels whose digests the page does not list in `have`."""
        asked = request.query_params
        have, through = asked.get("have", "").split(","), asked.get("through", "")
        through_step = int(through) if through.isdecimal() and len(through) < 9 else None
        choices = Choices(asked.get("showing", "now"), through_step, asked.get("device"), bool(self._demo.strike))
        changed = {}
        for name, html in self._panels_for(request).of(self._watch.view, time.time(), choices).items():
            digest = hashlib.blake2s(f"{name} {html}".encode(), digest_size=8).hexdigest()
            if digest not in have:
                changed[name] = {"digest": digest, "html": html}
        return JSONResponse({"run_id": self._run_id, "panels": changed})

    def _find(self, request: Request) -> Response:
        panels, found = self._panels_for(request), search(self._network, request.query_params.get("name", ""))
        return HTMLResponse(panels.render("panels/matches.html", found=found, place=panels.place))

    async def _operator(self, request: Request) -> Response:
        owner, wish = self._owner(request), await _body(request, Wish)
        return self._answer(await run_in_threadpool(self._desk.ask, wish, _who(owner, wish)), owner)

    async def _acknowledge(self, request: Request) -> Response:
        owner, seen = self._owner(request), await _body(request, Acknowledgement)
        return self._answer(await run_in_threadpool(self._desk.acknowledge, seen.alarm, _who(owner, seen)), owner)

    async def _strike(self, request: Request) -> Response:
        if self._demo.strike is None:
            raise HTTPException(404)
        owner = self._owner(request)
        element = self._network.element_named((await _body(request, _Strike)).element)
        await run_in_threadpool(self._demo.strike, element)
        return self._answer(f"Struck a fault on {element}.", owner)

    async def _repair(self, request: Request) -> Response:
        if self._demo.repair is None:
            raise HTTPException(404)
        owner = self._owner(request)
        await run_in_threadpool(self._demo.repair)
        return self._answer("Every fault is repaired.", owner)

    def _owner(self, request: Request) -> str | None:
        """Of the request's token, if it is a personal one. Without a good token it raises."""
        scheme, _, token = request.headers.get("authorization", "").partition(" ")
        try:
            return self._tokens.owner_of(token if scheme == "Bearer" else "")
        except UnknownToken:
            headers = {"WWW-Authenticate": "Bearer"}
            raise HTTPException(401, "Not sent. The token is wrong or missing.", headers) from None

    def _answer(self, text: str, owner: str | None, status: int = 200) -> Response:
        shown = without_codes(renamed(text, self._network.names))
        return JSONResponse({"text": shown}, status, {"Signed-In-As": quote(owner)} if owner else None)

    def _explain(self, _: Request, error: Exception) -> Response:
        if isinstance(error, HTTPException):
            return JSONResponse({"text": error.detail}, error.status_code, error.headers)
        return self._answer(str(error), None, 409 if isinstance(error, Refused) else 400)


def _who(owner: str | None, body: Signed) -> str:
    if not (by := owner or body.by):
        raise InputError("by: say who asks.")
    return by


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
