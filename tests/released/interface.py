"""The public names, signatures and flags of whichever torchnids is imported, as plain data."""

import argparse
import inspect
import re
from importlib import import_module
from unittest import mock

import torch

import torchnids

MODULES = ("torchnids", *(f"torchnids.{name}" for name in ("checkpoint", "data", "problems", "prox")))
FOR_OTHER_LIBRARIES = tuple(f"torchnids.{name}" for name in ("estimators", "huggingface", "lightning"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")


def parameters_of(function):
    """`[name, kind, default]` for each parameter, where a default of None means that it is required."""
    return [
        [
            p.name,
            p.kind.name,
            None if p.default is p.empty else re.sub(" at 0x[0-9a-f]+", "", repr(p.default)),
        ]
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]


def constructor_parameters(kind):
    """Those of `kind`, and the keywords that it hands on to a base class of ours through `**`."""
    found = parameters_of(kind)
    for base in kind.__mro__[1:]:
        if found[-1:] and found[-1][1] == "VAR_KEYWORD" and base.__module__.startswith("torchnids"):
            taken = {name for name, _, _ in found}
            found[-1:] = [p for p in parameters_of(base) if p[1] not in POSITIONAL and p[0] not in taken]
    return found


def members(owner):
    """The signature of each public method, and None for each other public member."""
    kind = owner if inspect.isclass(owner) else type(owner)
    names = {name for base in kind.__mro__ if base.__module__.startswith("torchnids") for name in vars(base)}
    names |= set() if owner is kind else set(vars(owner))
    found = {}
    for name in sorted(names):
        if not name.startswith("_") or name in ("__call__", "__len__", "__iter__", "__add__"):
            member = getattr(kind, name, None)
            found[name] = parameters_of(member) if inspect.isroutine(member) else None
    return found


def instances():
    """Objects whose attributes are documented, by the call that returns them."""
    problem = torchnids.problems.LeastSquares(torch.eye(2).expand(3, 2, 2), torch.ones(3, 2))
    return {
        "solve()": torchnids.solve(problem, max_iter=1, tol=0, fused=False),
        "plan()": torchnids.plan(problem),
        "LeastSquares()": problem,
        "Topology.ring()": torchnids.Topology.ring(3),
        "Replicas()": torchnids.Replicas(torch.nn.Linear(1, 1), 2),
    }


def names(modules):
    found = {}
    for module in map(import_module, modules):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = parameters_of(value) if inspect.isfunction(value) else None
            if inspect.isclass(value) and not issubclass(value, Exception):
                found[path] = constructor_parameters(value)
                found |= {f"{path}.{member}": form for member, form in members(value).items()}
    for path, value in instances().items():
        found |= {f"{path}.{member}": form for member, form in members(value).items()}
    if hasattr(torchnids, "connect"):
        sites = inspect.signature(torchnids.connect, eval_str=True).return_annotation
        found |= {f"connect().{member}": form for member, form in members(sites).items()}
    return found


def signature_breaks(old, new):
    """How a call that fitted the parameters `old` fails, or means something else, with `new`."""
    if new is None:
        return ["it is no longer a function"]
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    breaks = []
    for place, (name, kind, default) in enumerate(old):
        if kind in VARIADIC:
            breaks += [] if any(p[1] == kind for p in new) else [f"*{name} is gone"]
        elif name not in now:
            breaks.append(f"{name} is gone")
        elif kind in POSITIONAL and (now[name][0] != place or now[name][1] not in POSITIONAL):
            breaks.append(f"{name} has left place {place}")
        elif now[name][1] == "POSITIONAL_ONLY" != kind:
            breaks.append(f"{name} is no longer a keyword")
        elif default is not None and now[name][2] != default:
            breaks.append(f"the default of {name} was {default} and is {now[name][2]}")
    known = {name for name, _, _ in old}
    required = [name for name, kind, default in new if default is None and kind not in VARIADIC]
    return breaks + [f"{name} is new and required" for name in required if name not in known]


def flags():
    """For each "command --flag": how it takes its words, its default, and the words that it allows."""
    from torchnids.cli.flags import flags_of
    from torchnids.cli.parser import parse

    real = argparse.ArgumentParser.parse_known_args
    with mock.patch.object(
        argparse.ArgumentParser, "parse_known_args", autospec=True, side_effect=real
    ) as spy:
        parse(["fit"])
    parser = spy.call_args_list[0].args[0]
    (commands,) = (action for action in parser._actions if isinstance(action, argparse._SubParsersAction))
    found = {option: {} for action in parser._actions for option in action.option_strings}
    for command in commands.choices:
        for action in commands.choices[command]._actions:
            about = {"action": type(action).__name__, "nargs": action.nargs}
            if flag := flags_of(command).get(action.dest):
                about["default"] = flag.default
                about["choices"] = list(flag.kind) if isinstance(flag.kind, tuple) else []
            found |= {f"{command} {option}": about for option in action.option_strings or [action.dest]}
    return found
