"""Warnings about a filter's comparisons, each by itself."""

import re

from throttled.config import doubts
from throttled.config.doubts import quoted
from throttled.rules.filter_syntax import Comparison
from throttled.rules.known_events import POSTFIX_FIELDS

_ADDRESS_FIELDS = ("user", "sender", "recipient", "recipients", "sasl_username", "sasl_sender")
_IP_FIELDS = ("remote_ip", "local_ip", "client_address", "server_address")
_SINGLE_WORD_FIELDS = (*_ADDRESS_FIELDS, *_IP_FIELDS, "event", "cmd_name", "protocol", "country")
_KNOWN_FIELDS = frozenset((*POSTFIX_FIELDS, *_SINGLE_WORD_FIELDS))
_YES_OR_NO = {"true": "yes", "1": "yes", "on": "yes", "false": "no", "0": "no", "off": "no"}


def comparison_doubt(term: Comparison) -> str:
    """What the comparison does and how to write what was probably meant, or ""."""
    field, value = term.field, term.value
    if field != field.lower() and field.lower() in _KNOWN_FIELDS:
        return f"field names have case; write {field.lower()} for {field}"
    if doubts.names_a_file(value):
        return (
            f"{term.source} compares with that text, and reads no file; "
            'list "file:PATH" in `exempt`, or give it as `limits_from`'
        )
    if doubts.has_variable(value):
        return f"{term.source} compares with that text; write the variable's value"
    if field in _SINGLE_WORD_FIELDS:
        if doubts.looks_like_regexp(value):
            return f"{term.source} is not read as a regular expression; write * for any text"
        if len(members := re.split(r"\s*[,|]\s*", value.strip(" ,|"))) > 1:
            either = " OR ".join(f"{field}={quoted(member)}" for member in members[:2])
            return f"{term.source} is one value; write ({either}{' OR ...' * (len(members) > 2)})"
    if field in _ADDRESS_FIELDS:
        return _address_doubt(term)
    if field in _IP_FIELDS or "/" in value:
        if field in _IP_FIELDS and doubts.looks_like_domain(value):
            return f"{term.source} never matches, as names are not looked up; write the address"
        if doubts.is_broken_network(value):
            return f"{term.source} names no valid network, so it is compared as text"
        return doubts.network_doubt(value) if field in _IP_FIELDS else ""
    if field == "bounce" and value.lower() in _YES_OR_NO:
        return f"{term.source} never matches Postfix; write bounce={_YES_OR_NO[value.lower()]}"
    if field == "duration" and value.isdecimal() and 0 < int(value[:9]) < 1000:
        return f"{term.source} is in microseconds; write {value}us, {value}ms or {value}s"
    return doubts.number_doubt(value) if term.operator != "=" else ""


def _address_doubt(term: Comparison) -> str:
    if term.value == "<>":
        return f'{term.source} never matches; an empty address is {term.field}=""'
    if term.value.startswith("@"):
        return f"{term.source} is one address; for the domain, write {term.field}=*{term.value}"
    return doubts.address_doubt(term.value)
