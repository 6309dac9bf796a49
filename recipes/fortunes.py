"""Short texts on six topics, two at each of three sites, from Debian's package `fortunes`.

The quotations and their sorting into topics are the work of that package's contributors.
"""

import zlib
from pathlib import Path

FOLDER = "/usr/share/games/fortunes"
SITES = (("computers", "science"), ("politics", "men-women"), ("definitions", "songs-poems"))
TOPICS = [topic for topics in SITES for topic in topics]


def read_fortunes(site: int | None, held_out: bool, folder: str = FOLDER) -> list[tuple[str, int]]:
    """The texts of a site, or of all, each with its place in `TOPICS`. A fifth of them are `held_out`."""
    rows = []
    for topic in TOPICS if site is None else SITES[site]:
        file = Path(folder, topic)
        if not file.is_file():
            raise SystemExit(f"{file} is missing; install it with: apt-get install fortunes")
        for entry in file.read_text(errors="replace").split("\n%\n"):
            text = " ".join(entry.split())
            # By the text itself, so that one that is filed twice is not on both sides.
            if text and (zlib.crc32(text.encode()) % 5 == 0) == held_out:
                rows.append((text, TOPICS.index(topic)))
    return rows
