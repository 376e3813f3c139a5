"""The way to the running daemon. Every failure becomes one line for the admin."""

import contextlib
import os
import socket
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click

from throttled.admin_protocol import MAX_ANSWER, VERSION
from throttled.config.paths import DEFAULT_BASE_DIR, DEFAULT_CONFIG, find_admin_socket
from throttled.config.table import ConfigError
from throttled.text import printable
from throttled_client._wire import ProtocolError, decode, encode

_SECONDS = 10
# These may go through millions of keys or map entries before they have anything to say.
_SLOW_COMMANDS = {"list": 300, "top": 300, "reload": 120, "reset": 60, "lift": 300}
_SLOW_COMMANDS |= {"held": 300, "held_to_release": 300}


class Link:
    def __init__(self, config_file: Path | None, socket_path: Path | None) -> None:
        self.config_file = config_file
        self._socket_path = socket_path

    @property
    def socket_path(self) -> Path:
        if self._socket_path is None:
            if self.config_file is None and not os.access(DEFAULT_CONFIG, os.R_OK):
                return DEFAULT_BASE_DIR / "admin"
            try:
                self._socket_path = find_admin_socket(self.config_file or DEFAULT_CONFIG)
            except ConfigError as error:
                raise click.ClickException(str(error)) from None
        return self._socket_path

    def ask(
        self,
        command: str,
        on_page: Callable[[list[Any]], object] = lambda page: None,
        **arguments: Any,
    ) -> Any:
        with socket.socket(socket.AF_UNIX) as sock:
            sock.settimeout(_SLOW_COMMANDS.get(command, _SECONDS))
            with self._explaining_failures():
                sock.connect(str(self.socket_path))
                sock.sendall(encode([command, VERSION, arguments]))
            for kind, *content in self._answers(sock):
                if kind == "error":
                    lines = str(content[-1]).split("\n")
                    raise click.ClickException("\n".join(map(printable, lines)))
                if kind == "ok":
                    return content[0]
                on_page(content[0])
        raise click.ClickException(f"the daemon at {self.socket_path} hung up before it answered")

    def _answers(self, sock: socket.socket) -> Iterator[list[Any]]:
        buffer = bytearray()
        while True:
            with self._explaining_failures():
                while (frame := decode(buffer, MAX_ANSWER)) is None:
                    if not (data := sock.recv(1 << 18)):
                        return
                    buffer += data
            del buffer[: frame[1]]
            yield frame[0]

    @contextlib.contextmanager
    def _explaining_failures(self) -> Iterator[None]:
        try:
            yield
            return
        except (FileNotFoundError, ConnectionRefusedError):
            problem = "no daemon is listening there; is throttled running?"
        except PermissionError:
            problem = "permission denied; run throttlectl as root or as the daemon's user"
        except TimeoutError:
            problem = "the daemon does not answer"
        except ProtocolError:
            problem = "it is not throttled's admin socket"
        except OSError as error:
            problem = error.strerror or str(error)
        raise click.ClickException(printable(f"{self.socket_path}: {problem}"))
