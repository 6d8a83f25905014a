"""The operator's commands. Each is one request to the running agent, which journals it with who asked."""

import getpass
import json
import sys
import time
from pathlib import Path
from typing import Annotated, Any, Literal, NoReturn

import typer
from pydantic import ValidationError

from gridmend.cli.broker_options import option, takes_broker
from gridmend.cli.status_text import is_stale, status_text
from gridmend.files.errors import InputError
from gridmend.files.text import printable
from gridmend.grid.names import renamed
from gridmend.grid.site import Mode
from gridmend.grid.site_file import read_site
from gridmend.messages.base import timestamp
from gridmend.messages.inbound import Operator, OperatorAction
from gridmend.service.broker import Broker
from gridmend.service.operator_client import NoAnswer, OperatorClient

NOT_DONE = 1

SiteName = Annotated[str, typer.Argument(metavar="SITE", envvar="GRIDMEND_SITE", help="The site's file, or its name.")]
_ANY_NAME = "Its name in the model, with or without its class, or the utility's own."
Element = Annotated[str, typer.Argument(metavar="ELEMENT", help=_ANY_NAME)]
By = Annotated[str | None, option("--by", "Who asks, for the journal. The default is your login name.", "NAME")]
Timeout = Annotated[float, option("--timeout-s", "How long to wait for the answer.", "N", min=0.1, max=3600)]


@takes_broker
def status(
    site: SiteName,
    broker: Broker,
    as_json: Annotated[bool, option("--json", "Print the agent's messages as one JSON object.")] = False,
    wait_s: Annotated[
        float, option("--wait-s", "Wait so long for an agent that is starting.", "N", min=0, max=3600)
    ] = 0,
) -> None:
    """Show what the agent knows and is doing. Exits 1 if it is offline or silent."""
    with OperatorClient(broker, _site_name(site)) as client:
        client.wait_for_agent(wait_s)
        absence, state, plan = client.why_absent(), client.state, client.plan
        messages = {"agent": client.agent, "state": state, "plan": plan, "readiness": client.readiness}
    if not absence and (state is None or is_stale(state, time.time())):
        absence = "the agent has published no recent state"
    standby = client.agent.standby if client.agent else None
    if as_json:
        fields = {name: message and message.model_dump(mode="json") for name, message in messages.items()}
        print(json.dumps({"live": not absence, **fields}, indent=2))
    elif state:
        print(
            status_text(
                client.site_name,
                state,
                plan,
                time.time(),
                is_live=not absence,
                standby=standby,
                readiness=client.readiness,
            )
        )
    if absence:
        _fail(absence)


@takes_broker
def approve(
    site: SiteName,
    plan_id: Annotated[str, typer.Argument(metavar="PLAN_ID", help="As `gridmend status` shows it.")],
    broker: Broker,
    isolation_only: Annotated[bool, typer.Option("--isolation-only", help="Approve only the isolating steps.")] = False,
    through_step: Annotated[int | None, typer.Option(metavar="N", min=1, help="Approve only up to this step.")] = None,
    by: By = None,
    timeout_s: Timeout = 10,
) -> None:
    """Let the agent carry out its plan, or part of it."""
    if isolation_only and through_step:
        raise InputError("--isolation-only and --through-step each say how far to go. Give one.")
    if isolation_only:
        through_step = _isolating_steps(site, broker, plan_id.strip())
    _ask(site, broker, "approve", by, timeout_s, plan_id=plan_id.strip(), through_step=through_step)


def _isolating_steps(site: str, broker: Broker, plan_id: str) -> int:
    with OperatorClient(broker, _site_name(site)) as client:
        plan = client.plan
    if plan is None or plan.plan_id != plan_id:
        _fail(f"plan {plan_id} is not the agent's present one, so nothing was sent")
    return plan.isolating_steps or _fail(f"plan {plan_id} has no isolating step, so nothing was sent")


@takes_broker
def abort(
    site: SiteName,
    broker: Broker,
    plan_id: Annotated[str | None, typer.Argument(metavar="[PLAN_ID]", help="Abort only if it is this plan.")] = None,
    by: By = None,
    timeout_s: Timeout = 10,
) -> None:
    """Give up the present plan. A half-made transfer is first finished or undone."""
    _ask(site, broker, "abort", by, timeout_s, plan_id=plan_id and plan_id.strip())


@takes_broker
def pause(site: SiteName, broker: Broker, by: By = None, timeout_s: Timeout = 10) -> None:
    """Stop switching until `resume`. A half-made transfer is first finished or undone."""
    _ask(site, broker, "pause", by, timeout_s)


@takes_broker
def resume(site: SiteName, broker: Broker, by: By = None, timeout_s: Timeout = 10) -> None:
    """Let the agent go on after a pause or an abort."""
    _ask(site, broker, "resume", by, timeout_s)


@takes_broker
def release(
    site: SiteName,
    device: Annotated[str, typer.Argument(metavar="DEVICE", help=_ANY_NAME)],
    broker: Broker,
    by: By = None,
    timeout_s: Timeout = 10,
) -> None:
    """Put a device back in use, or allow a trial close.

    It also lets the agent restore what this device has left dark. With no fault located, that is one trial close.
    """
    _ask(site, broker, "release", by, timeout_s, device=device)


@takes_broker
def record(
    site: SiteName,
    device: Annotated[str, typer.Argument(metavar="SWITCH", help="A manual switch, such as line.sw1.")],
    state: Annotated[
        Literal["open", "closed"], typer.Argument(metavar="STATE", case_sensitive=False, help="open or closed.")
    ],
    broker: Broker,
    by: By = None,
    timeout_s: Timeout = 10,
) -> None:
    """Record where a crew has put a manual switch."""
    _ask(site, broker, "record", by, timeout_s, device=device, state=state)


@takes_broker
def locate(site: SiteName, element: Element, broker: Broker, by: By = None, timeout_s: Timeout = 10) -> None:
    """Report where a fault is."""
    _ask(site, broker, "locate", by, timeout_s, device=element)


@takes_broker
def withdraw(site: SiteName, element: Element, broker: Broker, by: By = None, timeout_s: Timeout = 10) -> None:
    """Take back a fault location that was a mistake."""
    _ask(site, broker, "withdraw", by, timeout_s, device=element)


@takes_broker
def clear(site: SiteName, element: Element, broker: Broker, by: By = None, timeout_s: Timeout = 10) -> None:
    """Report a fault as repaired, or a source as back."""
    _ask(site, broker, "clear", by, timeout_s, device=element)


@takes_broker
def tag(
    site: SiteName,
    element: Element,
    broker: Broker,
    note: Annotated[str | None, typer.Option(metavar="TEXT", help="Why, such as the permit's number.")] = None,
    by: By = None,
    timeout_s: Timeout = 10,
) -> None:
    """Hang a tag, which only an operator can lift.

    The agent does not operate a tagged device, nor energise a dark zone that holds or borders it.
    """
    _ask(site, broker, "tag", by, timeout_s, device=element, note=(note or "").strip() or None)


@takes_broker
def untag(site: SiteName, element: Element, broker: Broker, by: By = None, timeout_s: Timeout = 10) -> None:
    """Lift an operator's tag."""
    _ask(site, broker, "untag", by, timeout_s, device=element)


@takes_broker
def set_mode(
    site: SiteName,
    mode: Annotated[Mode, typer.Argument(metavar="MODE", case_sensitive=False, help="automatic, advisory or off.")],
    broker: Broker,
    feeder: Annotated[
        str | None, typer.Option(metavar="BREAKER", help="Set it only for this breaker's feeder.")
    ] = None,
    by: By = None,
    timeout_s: Timeout = 10,
) -> None:
    """Have the agent switch, ask first, or only watch."""
    _ask(site, broker, "set-mode", by, timeout_s, mode=mode, device=feeder)


@takes_broker
def return_to_normal(site: SiteName, broker: Broker, by: By = None, timeout_s: Timeout = 10) -> None:
    """Have the agent plan the way back after a repair."""
    _ask(site, broker, "return-to-normal", by, timeout_s)


def _ask(site: str, broker: Broker, action: OperatorAction, by: str | None, timeout_s: float, **fields: Any) -> None:
    site_name = _site_name(site)
    try:
        request = Operator(ts=timestamp(time.time()), action=action, by=(by or "").strip() or _login_name(), **fields)
    except ValidationError as error:
        problem = error.errors()[0]
        raise InputError(f"{'.'.join(map(str, problem['loc'])) or action}: {problem['msg']}.") from error
    with OperatorClient(broker, site_name) as client:
        try:
            answer = client.ask(request, timeout_s)
        except NoAnswer as silence:
            _fail(str(silence))
    text = renamed(answer.text, answer.names)
    if answer.code == "operator-refused":
        _fail(text)
    print(printable(text))


def _login_name() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        raise InputError("say who asks, with --by NAME.") from None


def _site_name(site: str) -> str:
    path = Path(site)
    if path.suffix.lower() == ".toml" or path.name != site or path.is_file():
        if name := read_site(path).name:
            return name
        from gridmend.dss.loading.reader import load_site  # slow, and needed only for the circuit's name

        return load_site(path)[0].name
    if not site or not site.isprintable() or {"+", "#"} & set(site):
        raise InputError(f"{site!r} is neither a site file nor a site's name.")
    return site


def _fail(cause: str) -> NoReturn:
    print(f"gridmend: {printable(cause).rstrip('.')}.", file=sys.stderr)
    raise typer.Exit(NOT_DONE)
