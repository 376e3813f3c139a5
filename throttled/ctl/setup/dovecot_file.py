"""The text of throttle.conf: what Dovecot's own config lacks for the plugin to work."""

import re
import textwrap
from pathlib import Path

from throttled.ctl.doctor.doveconf import DovecotSettings, Place

HEADING = "# Written by throttlectl setup"
_PREFACE = f"""{HEADING}, which writes it anew each time it runs.
# dovecot.conf includes it last. `throttlectl setup dovecot --undo` takes it out.
"""


def plugin_settings(
    served: list[DovecotSettings], socket: Path, group: str | None, is_2_3: bool
) -> list[str]:
    parts = []
    if any(each.socket_path != socket for each in served if not each.address):
        path = f"throttle_socket_path = {quoted(str(socket))}"
        parts.append(_within(("plugin",), path) if is_2_3 else path)
    plugin = (
        "mail_plugins = $mail_plugins throttle" if is_2_3 else _listing("mail_plugins", "throttle")
    )
    for each in served:
        if not each.loads_plugin and not is_spared(each):
            parts.append(_within((*each.address, f"protocol {each.protocol}"), plugin))
    # Dovecot drops the groups that /etc/group gives its mail user.
    for each in served:
        if group and each.has_service and not each.address and group not in each.extra_groups:
            line = f"extra_groups = {','.join((*each.extra_groups, group))}"
            parts.append(
                _within((each.service,), line if is_2_3 else _listing("extra_groups", group))
            )
    return parts


def is_spared(settings: DovecotSettings) -> bool:
    """On 2.4, the admin can say so in so many words."""
    return settings.text("mail_plugins", "throttle") == "no" and bool(settings.address)


def file_text(parts: list[str]) -> str | None:
    return "\n".join((_PREFACE, *parts, "")) if parts else None


def quoted(value: str) -> str:
    if re.fullmatch(r"[\w/.:@+-]+", value):
        return value
    return '"' + value.replace("\\", "\\\\").replace('"', '\\"') + '"'


def _listing(name: str, word: str) -> str:
    return _within((name,), f"{word} = yes")


def _within(blocks: Place, text: str) -> str:
    for block in reversed(blocks):
        text = f"{block} {{\n{textwrap.indent(text, '  ')}\n}}"
    return text
