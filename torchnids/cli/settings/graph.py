"""`--topology`, `--leave` and `--join`, in terms of the agents' names."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

from torchnids.cli.flags.kinds import suggest
from torchnids.cli.settings.sources import reading_options
from torchnids.files.table import listed, name_key, split_list
from torchnids.mixing.network import NetworkChange
from torchnids.topology import Topology
from torchnids.topology.graph import FAMILIES


def read_edge_list(settings: Namespace) -> Topology | None:
    """The graph in the file that `--topology` names, or None if it names a family."""
    if settings.topology.lower() in FAMILIES:
        return None
    if not Path(settings.topology).is_file():
        hint = suggest(settings.topology, FAMILIES)
        raise ValueError(f"--topology {settings.topology!r} is neither a file nor a family; {hint}")
    return Topology.from_file(settings.topology, encoding=reading_options(settings, None).encoding)


def arrange(graph: Topology, path: str, names: list[str], named: bool) -> Topology:
    """The graph with its agents in the order of `names`. `named` agents are sites, not shares of a file."""
    if graph.n != len(names):
        raise ValueError(f"{path} joins {graph.n} agents, but the run has {len(names)}: {listed(names)}")
    if graph.names is None or not named:
        return graph
    places = {name_key(name): place for place, name in enumerate(graph.names)}
    if absent := [name for name in names if name_key(name) not in places]:
        raise ValueError(
            f"{path} has no agent {listed(absent)}; it names {listed(graph.names)}. Call the agents as their "
            "files or the --agent-column do, or number them"
        )
    return graph.reorder([places[name_key(name)] for name in names])


def schedule_changes(settings: Namespace, names: list[str]) -> dict[int, NetworkChange]:
    """An agent whose first event is to join is absent from the start."""
    numbers = {str(agent): agent for agent in range(len(names))}
    numbers |= {name_key(name): agent for agent, name in enumerate(names)}
    events = []
    for flag in ("leave", "join"):
        for event in getattr(settings, flag):
            iteration, _, agents = event.partition(":")
            if int(iteration) >= settings.max_iter:
                raise ValueError(f"--{flag} {event} comes after --max-iter {settings.max_iter}; raise it")
            for name in split_list(agents):
                if name_key(name) not in numbers:
                    raise ValueError(
                        f"--{flag} {event}: there is no agent {name!r}; they are {listed(names)}"
                    )
                events.append((int(iteration), flag, numbers[name_key(name)]))
    first = {agent: flag for _, flag, agent in sorted(events, reverse=True)}
    events += [(0, "leave", agent) for agent, flag in first.items() if flag == "join"]
    changes = {}
    for iteration in sorted({at for at, _, _ in events}):
        remove, add = (
            [a for at, f, a in events if (at, f) == (iteration, flag)] for flag in ("leave", "join")
        )
        changes[iteration] = NetworkChange(remove=remove, add=add)
    return changes
