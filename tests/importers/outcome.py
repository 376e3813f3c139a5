"""What holds for every import, checked on the way to the settings that a test looks at."""

import tomllib
from pathlib import Path

from throttled.config.loader import parse_config

SAMPLES = Path(__file__).parent / "samples"


def throttles_of(imported):
    parse_config(imported.toml, Path("/imported.toml"))
    settings = tomllib.loads(imported.toml)
    throttles = settings.pop("throttle", {})
    assert not settings, "nothing may clash with the file that includes this one"
    assert len(throttles) == imported.active
    assert all(line.isprintable() for line in [*imported.toml.split("\n"), *imported.notes])
    comments = "".join(line[1:] for line in imported.toml.split("\n") if line.startswith("#"))
    for note in imported.notes:
        assert note.replace(" ", "") in comments.replace(" ", "")
    return throttles
