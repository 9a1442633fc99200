"""A network's status as tables."""

from typing import Any

from rich.table import Table
from rich.text import Text

from .display import console

_MOST_LINKS = 40


def print_status(snapshot: dict[str, Any]) -> None:
    """Print what `Remote.status` returns."""
    out = console()
    title = f"Network {snapshot['network']}: the coordinator is {snapshot['coordinator']}"
    if snapshot["run"]:
        title += f"; {snapshot['clock']}, step {snapshot['step']:g} s, delay {snapshot['delay']}"
    out.print(title, style="bold", soft_wrap=True)

    agents = Table(
        "agent", "phase", "step", "ignored", "dropped", "process", "", box=None, pad_edge=False
    )
    for name, agent in snapshot["agents"].items():
        notes = [agent["reason"], agent["plant"], agent["limited"] and "input limit reached"]
        if agent["phase"] == "checking" and agent["awaited"]:
            notes.append(f"waits for {', '.join(agent['awaited'])}")
        cells = [name, *(agent[key] for key in ("phase", "step", "ignored", "dropped", "process"))]
        style = None if agent["online"] else "red"
        agents.add_row(*map(_cell, [*cells, "; ".join(filter(None, notes))]), style=style)
    out.print(agents)

    if snapshot["clock"] == "lockstep" or not snapshot["links"]:
        return
    links = snapshot["links"]
    if len(links) > _MOST_LINKS:
        out.print(f"\nThe {_MOST_LINKS} worst of {len(links)} links; --json lists all.")
        links = sorted(
            links, key=lambda link: (link["down"], link["missed"], link["worst_latency"] or 0)
        )
        links = links[: -_MOST_LINKS - 1 : -1]
    table = Table(
        "link", "state", "latency", "worst", "missed", "delay needed", box=None, pad_edge=False
    )
    for link in links:
        times = (link[key] and f"{1e3 * link[key]:.1f} ms" for key in ("latency", "worst_latency"))
        cells = [f"{link['from']} → {link['to']}", "down" if link["down"] else "up", *times]
        style = "red" if link["down"] else None
        table.add_row(*map(_cell, [*cells, link["missed"], link["delay_needed"]]), style=style)
    out.print()
    out.print(table)
    if snapshot["delay_needed"] is not None:
        out.print(
            f"delay = {snapshot['delay_needed']} would have covered the last 10 s of latency."
        )


def _cell(value: object) -> Text:
    return Text("" if value is None else "".join(filter(str.isprintable, str(value))))
