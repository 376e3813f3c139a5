"""Spellings that are valid, but probably do not mean what their author thinks.

Each function returns what the text is taken for and how to write the other thing, or "" if it has
no doubt. None of them changes a meaning: a config that loaded once keeps doing what it did.
"""

import re
from collections.abc import Callable

from throttled.rules.addresses import Network, parse_ip

_GROUPED = re.compile(r"\s*([1-9][0-9]{0,2})\.([0-9]{3})\s*([A-Za-z]*)\s*")
_CAPITAL_M = re.compile(r"\s*([0-9]{0,6})\s*M\s*")
# ann.smith is a name. Only an ending that is common in domains, and not in surnames, raises doubt.
_DOMAIN = re.compile(
    r"(?:[\w-]+\.)+(?:[a-z]{2}|com|org|net|edu|gov|mil|int|info|biz|name|pro|app|dev|xyz|shop|site"
    r"|online|store|tech|cloud|email|local|lan|internal|example|test|invalid|tld|xn--[\w-]+)",
    re.IGNORECASE,
)
_LOOKUP_TABLE = re.compile(
    r"(?:file|hash|texthash|btree|lmdb|cdb|cidr|pcre|regexp|mysql|pgsql|sqlite|ldap):\S", re.I
)
_REGEXP = re.compile(r"/.+/[a-z]{0,3}$|\^|\.[*+]@|.*[a-z]\$$", re.IGNORECASE)
_VARIABLE = re.compile(r"%\{\w[^{}]*\}|\$\{\w+\}|^\$[A-Z_]{2,}\b")
_LIKE_IPV4 = re.compile(r"[0-9]+\.[0-9]+[0-9./ -]*")
_PLAIN_ENTRY = re.compile(r"[\w.+-]*@\w[\w.-]*|[\w-]+")


def quoted(text: str) -> str:
    return f'"{text[:80]}"'


def looks_like_domain(text: str) -> bool:
    return len(text) <= 253 and bool(_DOMAIN.fullmatch(text))


def names_a_file(text: str) -> bool:
    return bool(_LOOKUP_TABLE.match(text))


def looks_like_regexp(text: str) -> bool:
    return bool(_REGEXP.match(text))


def has_variable(text: str) -> bool:
    return bool(_VARIABLE.search(text))


def is_broken_network(text: str) -> bool:
    address, slash, _ = text.partition("/")
    return bool(slash and parse_ip(address) and not Network.parse(text))


def number_doubt(text: str, is_count: bool = True) -> str:
    """In much of the world, 10.000 is ten thousand."""
    match = _GROUPED.fullmatch(text)
    if not match:
        return ""
    whole, fraction, unit = match.groups()
    if not fraction.endswith("0") and (unit or not is_count):
        return ""
    actual = f"{whole}.{fraction}".rstrip("0").rstrip(".")
    meant = quoted(whole + fraction + unit) if unit else whole + fraction
    return (
        f"{quoted(text.strip())} is {actual}{unit}, since the dot is a decimal point; "
        f"for thousands, write {meant}"
    )


def period_doubt(text: str) -> str:
    if not (match := _CAPITAL_M.fullmatch(text)):
        return number_doubt(text, is_count=False)
    count = int(match[1] or 1)
    plural = "s" * (count != 1)
    return (
        f'{quoted(text.strip())} is {count} minute{plural}; write "{count}min", '
        f'or "{count * 30}d" for {count} month{plural}'
    )


def rate_doubt(text: str) -> str:
    amount, slash, period = text.partition("/")
    if not slash and (per_minute := re.fullmatch(r"\s*([0-9]+)\s*m\s*", text)):
        return f'{quoted(text)} is {per_minute[1]} million a second; write "{per_minute[1]} / 1min"'
    return number_doubt(amount, is_count=bool(slash)) or period_doubt(period)


def _expire_doubt(text: str) -> str:
    doubt = period_doubt(text)
    return doubt + ', or "1 month" with align = "calendar"' * doubt.endswith(" 1 month")


# The settings that size a bucket, which `throttlectl override` takes too.
OF_BUCKETS: dict[str, Callable[[str], str]] = {
    "max_count": number_doubt,
    "short_bucket_max_count": number_doubt,
    "long_bucket_max_count": number_doubt,
    "burst": number_doubt,
    "rate": rate_doubt,
    "expire": _expire_doubt,
    "short_bucket_expire": period_doubt,
    "long_bucket_expire": period_doubt,
}


def network_doubt(text: str) -> str:
    """For a text in a place that takes an IP address or a network."""
    host, slash, _ = text.partition("/")
    network, address = Network.parse(text), parse_ip(host)
    if network is None or address is None:
        if is_broken_network(text):
            return f"{quoted(text)} is no valid network, so it is compared as text"
        if _LIKE_IPV4.fullmatch(text):
            return f'{quoted(text)} is no address or network, which is written "192.0.2.0/24"'
    elif address[1] != network.leading_bits << (network.width - network.prefix):
        return f'{quoted(text)} is all of {network}; write that, or "{host}" for the one address'
    elif not slash and host.endswith(".0.0") and ":" not in host:
        bits = 8 if host.endswith(".0.0.0") else 16
        return f'{quoted(text)} is one address; for the network, write "{host}/{bits}"'
    return ""


def address_doubt(text: str, whole_domain: str = "*@") -> str:
    """For a text in a place that takes a user's name or a mail address."""
    if looks_like_domain(text):
        return f'{quoted(text)} is one name; for the whole domain, write "{whole_domain}{text}"'
    if (
        looks_like_domain(domain := text.removeprefix("@").removeprefix("."))
        and "@" + domain != text
    ):
        return (
            f"{quoted(text)} matches no subdomain; "
            f'write "{whole_domain}{domain}", and the same for each subdomain'
        )
    if len(text) > 2 and text[0] == "<" and text[-1] == ">":
        return f"addresses have no angle brackets here; write {quoted(text[1:-1])}"
    if Network.parse(text):
        return f"{quoted(text)} is compared with a name, not with the client's address"
    return ""


def entry_doubt(kind: str, entry: str) -> str:
    """For an entry of an `exempt` list or of a map file, which may have a million."""
    if kind == "networks":
        return network_doubt(entry) if "/" in entry or entry.endswith(".0.0") else ""
    if _PLAIN_ENTRY.fullmatch(entry):
        return ""
    if entry.lower().startswith("file:"):
        return (
            f"{quoted(entry)} is one name, since a map cannot name another; list it in the config"
        )
    if looks_like_regexp(entry):
        return f'{quoted(entry)} is one name, not a pattern; there is only "@example.org"'
    if names_a_file(entry) or entry.startswith(("/", "./")):
        path = entry.split(":", 1)[-1]
        return f'{quoted(entry)} is one name; for a file of entries, write "file:{path[:80]}"'
    if has_variable(entry):
        return f"{quoted(entry)} is one name, since variables are not expanded; write its value"
    if entry.startswith("!"):
        return f'{quoted(entry)} is one name, since "!" does not negate; take it out'
    if entry.endswith("@"):
        return f"{quoted(entry)} matches nobody; write {quoted(entry[:-1])}, or a whole address"
    if Network.parse(entry):
        return f"{quoted(entry)} is taken as a name; list it in `networks`"
    return address_doubt(entry, whole_domain="@")
