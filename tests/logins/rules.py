TOKEN = "a-token-of-some-length"


def throttle(name, event, limit, settings="", action="reject"):
    return f"""
[throttle.{name}]
filter = "event={event}"
action = "{action}"
buckets = [{{ max_count = {limit}, expire = "1d", align = "first-use" }}]
{settings}
"""


def listening(port):
    return f'[logins]\nlisten = "127.0.0.1:{port}"\ntoken = "{TOKEN}"\n'


BY_ADDRESS = throttle("guessing", "login_failed", 3, 'type = "ip"\ndistinct = "user;password_hash"')
BY_USER = throttle("user", "login_failed", 3)
