"""The federation file: the sites, their certificates and addresses, and the links between them."""

from __future__ import annotations

import difflib
import hashlib
import json
import math
import os
import re
import tomllib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchnids.federation.addresses import Address, Proxy, parse_address, parse_proxy
from torchnids.federation.certificates import Certificate
from torchnids.federation.keys import check_name
from torchnids.text import decode
from torchnids.transport.clear import FEWEST_SECURE_SITES
from torchnids.transport.trees import tree_from

FORMAT = 1
_MOST_SECURE_SITES = 1000  # More would overflow the digits of a masked sum.
_SECONDS = {"patience": 30.0, "grace": 60.0}


@dataclass(frozen=True)
class Site:
    name: str
    certificate: Certificate
    certificate_path: Path
    address: Address | None
    """What its neighbours dial; None if it only dials out."""
    listen: Address | None
    """What it binds, where a router or a proxy stands between that and `address`."""
    proxy: Proxy | None = None
    """The HTTP proxy through which it dials."""


@dataclass(frozen=True)
class Federation:
    """A site's rank is its place in the file."""

    path: Path
    sites: tuple[Site, ...]
    links: tuple[tuple[int, int], ...]
    patience: float
    """Seconds of silence after which a surviving run gives a site up."""
    grace: float
    """Seconds for which a site that was given up on can count on being waited for."""
    secure: bool = False
    """Whether sums are masked, and what would show a site's own values is refused."""

    @classmethod
    def read(cls, path: str | Path) -> Federation:
        path = Path(path)
        if not path.is_file():
            raise FileNotFoundError(f"there is no federation file at {path}")
        text = re.sub(r"\r\n?", "\n", decode(path.read_bytes(), str(path)))
        try:
            table = tomllib.loads(text)
            if table.get("format", FORMAT) != FORMAT:
                raise ValueError(f"format is {table['format']!r}, and this torchnids reads {FORMAT}")
            _check_keys(table, ("format", "links", "secure", "sites", *_SECONDS), "the file")
            sites = _sites(table.get("sites"), path.parent)
            seconds = {key: _seconds(key, table.get(key, default)) for key, default in _SECONDS.items()}
            secure = _secure(table.get("secure", False), len(sites))
            return cls(path, sites, _links(table.get("links"), sites), secure=secure, **seconds)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error

    def rank_of(self, name: str) -> int:
        names = [site.name for site in self.sites]
        if name not in names:
            raise ValueError(f"{self.path} has no site {name!r}; {_suggest(name, names)}")
        return names.index(name)

    def key_of(self, rank: int, given: str | os.PathLike[str] | None) -> Path:
        site = self.sites[rank]
        return site.certificate_path.with_name(f"{site.name}.key") if given is None else Path(given)

    def neighbours(self, rank: int) -> list[int]:
        return sorted(other for link in self.links if rank in link for other in link if other != rank)

    def fingerprint(self) -> str:
        """What all sites' files must share. Addresses may differ, as they do behind a proxy."""
        sites = [(site.name, site.certificate.fingerprint, site.address is None) for site in self.sites]
        shared = [sites, self.links, self.patience, self.grace, *["secure"] * self.secure]
        return hashlib.sha256(json.dumps(shared).encode()).hexdigest()


def _sites(tables: Any, folder: Path) -> tuple[Site, ...]:
    if not (
        isinstance(tables, dict) and len(tables) > 1 and all(isinstance(t, dict) for t in tables.values())
    ):
        raise ValueError("it needs at least two sites, each a table such as [sites.north]")
    sites: list[Site] = []
    for name, table in tables.items():
        check_name(name)
        if misplaced := table.keys() & {"links", "secure", *_SECONDS}:
            raise ValueError(f"{min(misplaced)} stands under [sites.{name}]; move it above the first site")
        _check_keys(table, ("address", "certificate", "listen", "proxy"), f"[sites.{name}]")
        if not isinstance(table.get("certificate"), str):
            raise ValueError(f'site {name} needs a line such as certificate = "keys/{name}.crt"')
        path = folder / table["certificate"].replace("\\", "/")
        if not path.is_file():
            raise ValueError(f"the certificate of site {name} is not at {path}; paths start at this file")
        address, listen = (
            parse_address(table.get(key), f"{key} of site {name}") for key in ("address", "listen")
        )
        if listen and not address:
            raise ValueError(f"site {name} has listen but no address for the others to dial")
        site = Site(
            name, Certificate.read(path), path, address, listen, parse_proxy(table.get("proxy"), name)
        )
        if address and not site.certificate.tls_name:
            raise ValueError(
                f"TLS cannot use {path} for a site with an address: it needs a host's name, as its common "
                "name or an alternative name. Any name will do"
            )
        for other in sites:
            if other.certificate.parsed.public_key() == site.certificate.parsed.public_key():
                raise ValueError(f"sites {other.name} and {name} have the same key; each needs its own")
            if len(tables) > 2 and site.certificate.is_mistaken_for(other.certificate):
                raise ValueError(
                    f"TLS cannot tell the self-signed certificates of {other.name} and {name} apart, since "
                    "they have the same subject; make one of them anew, as by torchnids keygen"
                )
            if address and other.address == address:
                raise ValueError(f"sites {other.name} and {name} have the same address, {address}")
        sites.append(site)
    return tuple(sites)


def _links(pairs: Any, sites: tuple[Site, ...]) -> tuple[tuple[int, int], ...]:
    names, links = [site.name for site in sites], set()
    if not (isinstance(pairs, list) and all(isinstance(pair, list) and len(pair) == 2 for pair in pairs)):
        raise ValueError(
            f'it needs pairs of names above the first site: links = [["{names[0]}", "{names[1]}"]]'
        )
    for pair in pairs:
        for name in pair:
            if name not in names:
                raise ValueError(f"links names {name!r}, which is no site; {_suggest(str(name), names)}")
        one, other = sorted(map(names.index, pair))
        if one == other:
            raise ValueError(f"links joins {pair[0]} to itself")
        if not (sites[one].address or sites[other].address):
            raise ValueError(
                f"{pair[0]} and {pair[1]} are linked, but neither has an address, so both only dial out; "
                "give one of them an address, or remove the link"
            )
        links.add((one, other))
    reached = tree_from(0, range(len(sites)), links)
    if apart := [name for rank, name in enumerate(names) if rank not in reached]:
        raise ValueError(f"no links lead from {names[0]} to {', '.join(apart)}; add one")
    return tuple(sorted(links))


def _secure(value: Any, sites: int) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"secure must be true or false, with no quotes; got {value!r}")
    if value and sites < FEWEST_SECURE_SITES:
        raise ValueError(
            "secure = true needs at least three sites: of two, each would read the other's values by taking "
            "its own from the total; add a site, or remove the line"
        )
    if value and sites > _MOST_SECURE_SITES:
        raise ValueError(f"secure = true takes at most {_MOST_SECURE_SITES} sites, and there are {sites}")
    return value


def _seconds(key: str, value: Any) -> float:
    if type(value) not in (int, float) or not 0 < value < math.inf:
        raise ValueError(f"{key} must be a positive number of seconds, got {value!r}")
    return float(value)


def _check_keys(table: Mapping[str, Any], known: Collection[str], where: str) -> None:
    for key in table:
        if key not in known:
            raise ValueError(f"{key!r} in {where} is unknown; {_suggest(key, known)}")


def _suggest(word: str, known: Collection[str]) -> str:
    close = difflib.get_close_matches(word.lower(), known, n=1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(known)}"
