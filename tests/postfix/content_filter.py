"""An SMTP content filter that passes each message on to Postfix, and Postfix's answer back."""

import contextlib
import os
import smtplib

from aiosmtpd.controller import Controller

from tests.servers.process import free_port

# The service that takes the mail back, as Postfix's own manual on filters has it.
WAY_BACK = """\
127.0.0.1:{port} inet n - y - - smtpd
  -o content_filter=
  -o receive_override_options=no_unknown_recipient_checks,no_header_body_checks,no_milters
  -o smtpd_recipient_restrictions=permit_mynetworks,reject
"""


class ContentFilter:
    def __init__(self):
        self.port, self.way_back = free_port(), free_port()
        self.answers = []

    async def handle_DATA(self, server, session, envelope):  # noqa: N802
        try:
            with smtplib.SMTP("127.0.0.1", self.way_back, "filter.example.org", 100) as postfix:
                postfix.sendmail(envelope.mail_from, envelope.rcpt_tos, envelope.content)
            answer = "250 2.0.0 passed on"
        except smtplib.SMTPResponseException as error:
            answer = f"{error.smtp_code} {error.smtp_error.decode()}"
        self.answers.append(answer)
        return answer

    @contextlib.contextmanager
    def running(self):
        controller = Controller(
            self, "127.0.0.1", self.port, ready_timeout=60, server_hostname="filter.example.org"
        )
        controller.start()
        try:
            yield self
        finally:
            controller.stop()

    def attach(self, postfix, setting, *options):
        """With `content_filter` or `smtpd_proxy_filter`. `options` are for the way back."""
        place = {"content_filter": "filter:[127.0.0.1]", "smtpd_proxy_filter": "127.0.0.1"}[setting]
        master = postfix.config_dir / "master.cf"
        text = master.read_text().replace(
            "- smtpd\n", f"- smtpd -o {setting}={place}:{self.port}\n"
        )
        text += "filter unix - - y - - smtp\n" + WAY_BACK.format(port=self.way_back)
        master.write_text(text + "".join(f"  -o {option}\n" for option in options))
        os.utime(master, (1, 1))
