"""Throttles whose delays a test can predict."""

APPEND = "event=imap_command_finished AND cmd_name=APPEND"
DATA = "event=lmtp_command_finished AND cmd_name=DATA"
DELIVERY = "event=mail_delivery_finished"
IMAP_OR_POP3 = "event=imap_command_finished OR event=pop3_command_finished"
KB = 1024
MB = 1024 * KB


def after(limit, condition, wait="60s", name="limit", **settings):
    """Each event past the limit waits that long."""
    lines = [f"[throttle.{name}]", f"filter = '{condition}'"]
    lines += [f'{key} = "{value}"' for key, value in settings.items()]
    lines += [f'delay_step = "{wait}"', f'max_delay = "{wait}"']
    return "\n".join([*lines, f'buckets = [{{ max_count = {limit}, expire = "3650d" }}]', ""])


def byte_rate(rate, cost="net_out_bytes", condition=IMAP_OR_POP3):
    return (
        f"[throttle.bytes]\nfilter = '{condition}'\ncost = '{cost}'\n"
        f"buckets = [{{ rate = '{rate}' }}]\n"
    )


def count(daemon, name="limit"):
    """The throttle's count over all its keys."""
    return sum(used for (throttle, _, _), used in daemon.counts().items() if throttle == name)
