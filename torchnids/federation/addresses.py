"""The addresses in a federation file: those of sites, and of the HTTP proxy through which one dials."""

from __future__ import annotations

import base64
import ipaddress
import os
import re
from typing import NamedTuple
from urllib.parse import unquote

PASSWORD_VARIABLE = "TORCHNIDS_PROXY_PASSWORD"


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class Proxy(NamedTuple):
    address: Address
    user: str | None

    def headers(self) -> dict[str, str]:
        """What a CONNECT request must carry. Only the site that uses this proxy has the password."""
        if self.user is None:
            return {}
        if PASSWORD_VARIABLE not in os.environ:
            raise ValueError(
                f"set {PASSWORD_VARIABLE} to the password of {self.user} at the proxy {self.address}"
            )
        credentials = os.fsencode(f"{self.user}:{os.environ[PASSWORD_VARIABLE]}")
        return {"Proxy-Authorization": f"Basic {base64.b64encode(credentials).decode()}"}


def parse_address(text: object, what: str) -> Address | None:
    if text is None:
        return None
    match = re.fullmatch(r"(?:\[([0-9A-Fa-f:.]+)\]|([\w.-]+)):([0-9]{1,5})", str(text).strip())
    if not match or not 0 < int(match[3]) < 65536:
        raise ValueError(f'the {what} is {text!r}; write host and port, as in "south.example.org:7400"')
    host = match[1] or match[2]
    try:
        if match[1] or re.fullmatch(r"[0-9]+(\.[0-9]+){3,}", host):
            ipaddress.ip_address(host)
        return Address(host.encode("idna").decode(), int(match[3]))
    except ValueError as error:
        raise ValueError(f"the {what} is {text!r}, and {host!r} is no host name or IP address") from error


def parse_proxy(text: object, site: str) -> Proxy | None:
    if text is None:
        return None
    what = f"proxy of site {site}"
    scheme, _, rest = str(text).strip().removesuffix("/").rpartition("://")
    user, _, host = rest.rpartition("@")
    if ":" in user:
        raise ValueError(f"the {what} has a password, and this file is shared; put it in {PASSWORD_VARIABLE}")
    if scheme.lower() not in ("", "http"):
        raise ValueError(f'the {what} must be an HTTP proxy, as in "http://proxy.example.org:3128"')
    address = parse_address(host, what)
    assert address is not None
    return Proxy(address, unquote(user) or None)
