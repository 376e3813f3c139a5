"""Running the mail servers' own config readers."""

import os
import shutil
import subprocess

from throttled.ctl.doctor.findings import UncheckableError

SECONDS = 15
_MAX_COMPLAINT = 400


class RefusedError(UncheckableError):
    """The program ran, and found fault with its config."""


def find_program(name: str) -> str | None:
    folders = [*os.get_exec_path(), "/usr/local/sbin", "/usr/sbin"]
    return shutil.which(name, path=os.pathsep.join(folders))


def output_of(program: str, *arguments: str, seconds: float | None = None, given: str = "") -> str:
    seconds = seconds or SECONDS
    name = os.path.basename(program)
    try:
        result = subprocess.run(
            [program, *arguments],
            input=given,
            capture_output=True,
            errors="replace",
            timeout=seconds,
        )
    except subprocess.TimeoutExpired:
        raise UncheckableError(f"{name} did not finish within {seconds} s") from None
    except OSError as error:
        raise UncheckableError(f"{name} does not run: {error.strerror}") from None
    if result.returncode == 0:
        return result.stdout
    lines = result.stderr.strip().splitlines() or [f"{name} ended with status {result.returncode}"]
    complaint = lines[-1][:_MAX_COMPLAINT].rstrip(".")
    if "Permission denied" in result.stderr:
        raise UncheckableError(f"{complaint}; run this as root")
    raise RefusedError(complaint)
