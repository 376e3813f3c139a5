"""Dovecot's settings for one protocol, from doveconf 2.3 or 2.4."""

import re
from dataclasses import dataclass
from pathlib import Path

from throttled.ctl.doctor.programs import output_of

_NAMES = (
    *("protocols", "base_dir", "default_client_limit", "default_internal_group", "userdb"),
    *("mail_plugins", "mail_plugin_dir", "mail_uid", "mail_gid", "mail_access_groups"),
    *("mail_chroot", "plugin", "throttle_socket_path"),
)


@dataclass(frozen=True)
class DovecotSettings:
    protocol: str
    # By the names of the blocks around a setting, and its own.
    values: dict[tuple[str, ...], str]

    def text(self, *place: str) -> str:
        return self.values.get(place, "")

    def words(self, *place: str) -> list[str]:
        """A list is a line of words, or from 2.4 on also a block of `word = yes`."""
        block = [key[-1] for key, on in self.values.items() if key[:-1] == place and on == "yes"]
        return re.findall(r"[^\s,]+", self.text(*place)) + block

    @property
    def service(self) -> str:
        return f"service {self.protocol}"

    @property
    def extra_groups(self) -> list[str]:
        if self.text(self.service, "service_count"):
            # 2.3, which alone has that setting, splits this list only at commas.
            return [group for group in self.text(self.service, "extra_groups").split(",") if group]
        # 2.4 shows its default unexpanded.
        default = {"$SET:default_internal_group": self.text("default_internal_group")}
        return [default.get(group, group) for group in self.words(self.service, "extra_groups")]

    @property
    def client_limit(self) -> int:
        texts = (self.text(self.service, "client_limit"), self.text("default_client_limit"))
        return next((int(text) for text in texts if text.isdecimal() and int(text)), 1)

    @property
    def single_use_setting(self) -> str | None:
        """The setting that ends a process after one client, whatever its client_limit."""
        names = ("service_count", "restart_request_count")
        return next((name for name in names if self.text(self.service, name) == "1"), None)

    @property
    def socket_path(self) -> Path:
        path = self.text("plugin", "throttle_socket_path") or self.text("throttle_socket_path")
        return Path(self.text("base_dir"), path or "throttle")

    @property
    def userdb_may_set_ids(self) -> bool:
        """Only a static userdb shows all that it returns."""
        for (block, *rest), value in self.values.items():
            if block.startswith("userdb"):
                setting = f"{rest[-1]}={value}" if rest else ""
                if re.search(r"\b(uid|gid|system_groups_user|mail_access_groups)=", setting):
                    return True
                driver = self.text(block, "driver") or block.removeprefix("userdb ")
                if driver != "static" or (rest == ["driver"] and value != "static"):
                    return True
        return False


def read_settings(doveconf: str, config: Path | None, protocol: str) -> DovecotSettings:
    """Raises UncheckableError."""
    command = [*(("-c", str(config)) if config else ()), "-x", "-f", f"protocol={protocol}"]
    values: dict[tuple[str, ...], str] = {}
    blocks: list[str] = []
    lines = output_of(doveconf, *command, *_NAMES, f"service/{protocol}").splitlines()
    for number, line in enumerate(map(str.strip, lines)):
        name, equals, value = line.partition(" =")
        if equals:
            values[(*blocks, name.strip('"'))] = value.strip().strip('"')
        elif line.endswith("{"):
            # 2.3 has any number of userdb blocks without a name.
            blocks.append(f"userdb {number}" if line == "userdb {" else line[:-1].strip())
            values.setdefault(tuple(blocks), "")
        elif line == "}" and blocks:
            blocks.pop()
    return DovecotSettings(protocol, values)
