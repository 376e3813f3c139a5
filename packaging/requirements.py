"""Print what the package bundles for the optional features: every extra but `dev`."""

import tomllib
from pathlib import Path


def main() -> None:
    extras = tomllib.loads(Path("pyproject.toml").read_text())["project"]["optional-dependencies"]
    del extras["dev"]
    for requirements in extras.values():
        for requirement in requirements:
            # psycopg's binary has its own OpenSSL, and runs on one version of Python only.
            print(requirement.replace("[binary]", ""))


if __name__ == "__main__":
    main()
