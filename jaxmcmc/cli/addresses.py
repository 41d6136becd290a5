"""Whether other hosts can reach this one. Nothing here sends a packet to them.

JAX's CPUs talk through Gloo, which tells its peers the address that the host's own name resolves
to, and JAX has no option for another. Debian and Ubuntu resolve that name to 127.0.1.1.
"""

import ipaddress
import socket


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"


def own_addresses(host: str) -> list[str]:
    """Those addresses of `host` that belong to this machine, in the resolver's order."""
    try:
        found = socket.getaddrinfo(host.strip("[]"), 0, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        return []
    return [str(address[0]) for family, *_, address in found if _can_bind(family, address)]


def unreachable_name() -> str | None:
    """The cause and the remedy, if this host would give its peers a loopback address."""
    name = socket.gethostname()
    if not any(map(is_loopback, address := own_addresses(name)[:1])):
        return None
    return (
        f"this host's name, {name}, resolves to {address[0]}, and JAX tells the other processes to "
        "connect to that. In /etc/hosts, give the name the address at which the other hosts reach "
        "this one"
    )


def _can_bind(family: int, address: tuple) -> bool:
    try:
        with socket.socket(family) as trial:
            trial.bind(address)
    except OSError:
        return False
    return True
