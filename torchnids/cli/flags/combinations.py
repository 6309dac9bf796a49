"""Which flags of the model go together, as far as that can be told before the data is read."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator

from torchnids.cli.flags import READING, defaults
from torchnids.cli.flags.kinds import flag_name
from torchnids.cli.flags.model import NETWORK
from torchnids.study.models.model import WITH_CLASSES
from torchnids.study.models.penalties import STRENGTHS
from torchnids.transport.ranks import Ranks

EXAMPLE_L2 = 0.01
_NEEDS = dict.fromkeys(("robust", "confidence", "cluster", "by_site", "time_transform"), "inference")
_NEEDS |= {"cv_rule": "cv", "weight_kind": "weights", "share_estimates": "by_site"}


def settle_model(settings: Namespace) -> list[str]:
    """Refuse what does not combine, fill in the model and the penalties, and return notes on that."""
    if settings.model == "auto":
        settings.model = "cox" if settings.time else "poisson" if settings.exposure else "auto"
    _refuse_mismatches(settings)
    if settings.model == "cox" and len(settings.data) == 1 and not _has_sites(settings):
        settings.agents = settings.agents or 1
    notes, unset = [], settings.l1 is None and settings.l2 is None and not settings.group_lasso
    if settings.cv and not _penalties(settings):
        settings.l1 = 1.0
    elif unset and not (settings.data or settings.inference or settings.cv):
        settings.l2 = EXAMPLE_L2
        notes.append(f"the built-in table is fitted with l2 = {EXAMPLE_L2} unless --l1 or --l2 is given")
    settings.l1, settings.l2 = settings.l1 or 0.0, settings.l2 or 0.0
    return notes


def refuse_what_is_not_secure(settings: Namespace, ranks: Ranks) -> None:
    if settings.gossip not in ("auto", "exact"):
        ranks.refuse_if_secure(f"--gossip {settings.gossip}", "use --gossip exact, or leave it out")
    if settings.share_estimates:
        ranks.refuse_if_secure("--share-estimates", "use --by-site alone, which tests from totals")
    if settings.site_intercepts:
        cure = "use one intercept for all, or a federation that is not secure"
        ranks.refuse_if_secure("--site-intercepts, whose sums are one site's own,", cure)
    for key in ("survive", "leave", "join"):
        if getattr(settings, key):
            what = f"{flag_name(key)}, since totals with and without a site give that site away,"
            ranks.refuse_if_secure(what, "leave it out, and use --resume once a lost site is back")


def needs_newton(settings: Namespace) -> str | None:
    """The flag that only Newton's method can serve, if there is one."""
    if settings.model in ("poisson", "cox"):
        return f"--model {settings.model}"
    needing = [flag_name(key) for key in ("inference", "cv", "offset") if getattr(settings, key)]
    return needing[0] if needing else "--method newton" if settings.method == "newton" else None


def against_newton(settings: Namespace) -> list[str]:
    """The flags given that only gradient methods take."""
    suited = {"method": "newton", "gossip": "exact", "precondition": "full"}
    flags = [
        f"--{key} {value}" for key in suited if (value := getattr(settings, key)) not in ("auto", suited[key])
    ]
    flags += [f"--{flag.name}" for flag in NETWORK if getattr(settings, flag.key) != flag.default]
    return flags + [f"--device {settings.device}"] * (settings.device != "cpu")


def idle_flags(settings: Namespace) -> Iterator[str]:
    usual, now = defaults("fit"), vars(settings)
    needs = {
        "alpha": (now["partition"] in ("dirichlet", "quantity"), "--partition dirichlet or quantity"),
        "delta": (now["model"] == "huber", "--model huber"),
        "link_failure_kind": (now["link_failures"] > 0, "--link-failures"),
    }
    needs |= {flag.key: (bool(now["data"]), "a file to read") for flag in READING if flag.key != "encoding"}
    for key, (present, what) in needs.items():
        if now[key] != usual[key] and not present:
            yield f"{flag_name(key)} has no effect without {what}"


def _refuse_mismatches(settings: Namespace) -> None:
    model, usual = settings.model, defaults("fit")
    for key, needed in _NEEDS.items():
        if getattr(settings, key) != usual[key] and not getattr(settings, needed):
            raise ValueError(
                f"{flag_name(key)} has no effect without {flag_name(needed)}; add that, or leave it out"
            )
    if model == "cox" and not settings.time:
        raise ValueError(
            "--model cox needs --time, the column with each row's time to the event or to censoring"
        )
    for key, only in (("time", "cox"), ("exposure", "poisson")):
        if getattr(settings, key) and model != only:
            raise ValueError(f"--{key} is for --model {only}, not {model}; leave one of them out")
    if settings.time_transform != usual["time_transform"] and model != "cox":
        raise ValueError(f"--time-transform is for --model cox, not {model}; leave it out")
    if settings.event and model not in ("auto", *WITH_CLASSES):
        raise ValueError(f"--event is for a target with two classes, but --model {model} predicts numbers")
    if settings.by_site and len(settings.data) < 2 and not (settings.data and _has_sites(settings)):
        raise ValueError("--by-site needs sites: give a file for each, or --agent-column")
    if settings.offset and model == "auto":
        raise ValueError("--offset needs the --model to be named, such as poisson, since it is on its scale")
    if model == "cox" and settings.site_intercepts:
        raise ValueError(
            "--site-intercepts does not combine with --model cox, where each site has its own baseline"
        )
    if settings.inference:
        if penalties := _penalties(settings) + [
            flag_name(k) for k in ("non_negative", "cv") if getattr(settings, k)
        ]:
            raise ValueError(
                f"--inference does not combine with {penalties[0]}: a penalty biases the estimates, and the "
                "usual standard errors do not hold for them; leave one out"
            )
        if model in ("huber", "svm"):
            raise ValueError(f"--inference does not combine with --model {model}, which is no likelihood")
    if (need := needs_newton(settings)) and (others := against_newton(settings)):
        raise ValueError(
            f"{need} does not combine with {others[0]}: it takes Newton's steps on the CPU, from exact sums "
            "over all the sites; leave one out"
        )


def _penalties(settings: Namespace) -> list[str]:
    return [flag_name(key) for key in STRENGTHS if getattr(settings, key)]


def _has_sites(settings: Namespace) -> bool:
    own = settings.own_files or settings.federation
    return bool(own or settings.agent_column or "{rank}" in settings.data[0] or "*" in settings.data[0])
