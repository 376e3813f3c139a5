"""Print the licences of the libraries in a folder, for the package's copyright file."""

import re
import sys
from importlib.metadata import Distribution, distributions


def licence_texts(library: Distribution) -> list[str]:
    return [
        file.read_text(encoding="utf-8").strip()
        for file in library.files or []
        if file.parts[0].endswith(".dist-info")
        and re.search(r"/(licen[sc]e|copying|notice)", str(file), re.IGNORECASE)
    ]


def main() -> None:
    for library in sorted(distributions(path=sys.argv[1:]), key=lambda each: each.name.lower()):
        if library.name == "mail-throttled":
            continue
        about = library.metadata
        stated = about.get_all("License-Expression") or about.get_all("License") or []
        texts = licence_texts(library) or stated
        if not texts:
            sys.exit(f"{library.name} states no licence, so it cannot go into the package")
        print(f"\n{'=' * 78}\n{library.name} {library.version}\n", *texts, sep="\n")


if __name__ == "__main__":
    main()
