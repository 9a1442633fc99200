"""What `status` prints for people."""

from typing import Any

from rich.table import Table
from rich.text import Text

from h2sync.common.wording import listing

from .display import console

_MOST_LINKS = 40


def print_status(snapshot: dict[str, Any]) -> None:
    """Print what `Remote.status` returns."""
    out = console()
    title = f"Network {snapshot['network']}: the coordinator is {snapshot['coordinator']}"
    if snapshot["run"]:
        title += f"; {snapshot['clock']}, step {snapshot['step']:g} s, delay {snapshot['delay']}"
    out.print(title, style="bold", soft_wrap=True)
    if (world := snapshot["world"]) is not None:
        text = ": ".join(filter(None, [f"The world is {world['phase']}", world["reason"]]))
        out.print(_cell(f"{text}."), style=None if world["online"] else "red")
    if snapshot["unreached"]:
        source = "leader" if snapshot["leaders"] else "reference"
        who = listing(snapshot["unreached"], "agent")
        out.print(_cell(f"The {source}'s samples do not reach {who}."), style="red")

    agents = Table(
        "agent", "phase", "step", "ignored", "dropped", "process", "", box=None, pad_edge=False
    )
    for name, agent in snapshot["agents"].items():
        notes = [
            agent["halted"] and "halted",
            name in snapshot["leaders"] and "leader",
            name in snapshot["pinned"] and "hears the reference",
            *(agent[key] for key in ("reason", "plant", "controller")),
            agent["limited"] and "input limit reached",
        ]
        if agent["phase"] == "checking" and agent["awaited"]:
            notes.append(f"waits for {', '.join(agent['awaited'])}")
        cells = [name, *(agent[key] for key in ("phase", "step", "ignored", "dropped", "process"))]
        style = None if agent["online"] else "red"
        agents.add_row(
            *map(_cell, [*cells, "; ".join(note for note in notes if note)]), style=style
        )
    out.print(agents)

    links = snapshot["links"]
    if not links or (snapshot["clock"] == "lockstep" and not any(e["missed"] for e in links)):
        return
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
        state = "down" if link["down"] else "shut" if link["shut"] else "up"
        cells = [f"{link['from']} → {link['to']}", state, *times]
        missed = f"{link['missed']} ({link['discarded']} by the scenario)"
        cells += [missed if link["discarded"] else link["missed"], link["delay_needed"]]
        table.add_row(*map(_cell, cells), style=None if state == "up" else "red")
    out.print()
    out.print(table)
    if snapshot["delay_needed"] is not None:
        out.print(
            f"delay = {snapshot['delay_needed']} would have covered the last 10 s of latency."
        )
    for warning in snapshot["warnings"]:
        out.print(f"Warning: {warning}.", style="yellow", soft_wrap=True)


def _cell(value: object) -> Text:
    return Text("" if value is None else "".join(filter(str.isprintable, str(value))))
