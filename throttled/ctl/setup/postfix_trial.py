"""Having postconf read files that are not in place yet."""

import os
from pathlib import Path

from throttled.ctl.doctor.postconf import Smtpd, read_main, read_services
from throttled.ctl.setup.change import as_bytes
from throttled.ctl.setup.postfix_files import MainCf, MasterCf


class Trial:
    """`folder` is the real config's, and `staging` an empty one that the trial may fill."""

    def __init__(self, postconf: str, folder: Path, staging: Path) -> None:
        self.folder = folder
        self._postconf, self._staging = postconf, staging

    def services(self, main: MainCf, master: MasterCf, program: str = "smtpd") -> list[Smtpd]:
        self._stage(main, master)
        return read_services(self._postconf, self._staging, program)

    def plain_smtpd(self, main: MainCf, master: MasterCf) -> Smtpd:
        """One with no -o."""
        self._stage(main, master)
        return Smtpd("", "inet", False, "-", read_main(self._postconf, self._staging), {})

    def in_place(self, value: str) -> str:
        """With $config_directory as it will really be."""
        return value.replace(str(self._staging), str(self.folder))

    def _stage(self, main: MainCf, master: MasterCf) -> None:
        for name, file in (("main.cf", main), ("master.cf", master)):
            (self._staging / name).write_bytes(as_bytes(file.text))
            os.utime(self._staging / name, (0, 0))  # or postconf waits for it to age
