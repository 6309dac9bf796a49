"""Three sites on this machine, each a process with its own key, train one network by masked sums.

python recipes/federation_demo.py
"""

import os
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from settings import parse

from torchnids.cli import main as torchnids

SITES = ("north", "south", "east")
FEDERATION = """\
links = [["north", "south"], ["south", "east"], ["east", "north"]]
secure = true  # Only totals over all sites can be read.

[sites.north]  # It has no address, so it only dials out.
certificate = "keys/north.crt"

[sites.south]
address = "127.0.0.1:{}"
certificate = "keys/south.crt"

[sites.east]
address = "127.0.0.1:{}"
certificate = "keys/east.crt"
"""


@dataclass
class Settings:
    steps: int = 600
    out: str = "runs/demo"


def main(args: Settings) -> int:
    Path(args.out).mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(prefix="run-", dir=args.out))
    for site in SITES:
        print(f"$ torchnids keygen {site} --out {folder / 'keys'}", flush=True)
        torchnids(["keygen", site, "--out", str(folder / "keys")])
    with socket.create_server(("127.0.0.1", 0)) as one, socket.create_server(("127.0.0.1", 0)) as other:
        text = FEDERATION.format(one.getsockname()[1], other.getsockname()[1])
    (file := folder / "federation.toml").write_text(text)
    print(f"\n$ cat {file}\n{text}")

    script = os.path.relpath(Path(__file__).with_name("federation_site.py"))
    with ExitStack() as running:
        processes = []
        for site in SITES:
            command = [script, "--federation", str(file), "--site", site]
            command += ["--steps", str(args.steps), "--out", str(folder)]
            print("$ python", *command, "&", flush=True)
            processes.append(
                subprocess.Popen([sys.executable, *command], env=os.environ | {"OMP_NUM_THREADS": "1"})
            )
            running.callback(processes[-1].kill)
        codes = [process.wait() for process in processes]
    print(f"\nEach site's model, TensorBoard files and log of what it sent are under {folder}")
    return int(any(codes))


if __name__ == "__main__":
    sys.exit(main(parse(Settings, __doc__)))
