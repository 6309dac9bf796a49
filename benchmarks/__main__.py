"""`make bench`: each benchmark in a process of its own, so that none inherits another's threads or heap."""

import argparse
import os
import platform
import subprocess
import sys
from importlib.metadata import version

DEFAULT = [
    "convex",
    "rounds",
    "step",
    "operations",
    "damping",
    "replicas",
    "ranks",
    "links",
    "delay",
    "million",
]
DEFAULT += ["startup", "overhead", "rows", "large_file", "federation"]
OTHERS = ["compilers", "choosing", "advice", "inference", "networks", "race", "federate"]
OTHERS += ["masking"]
OTHERS += ["batch_norm", "federation_trials", "federation_slow_link", "federation_network"]
OTHERS += ["frozen_base", "slow_site", "thin_links", "thin_link_step"]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", help=f"by default {', '.join(DEFAULT)}; also {', '.join(OTHERS)}")
names = parser.parse_args().names or DEFAULT
if unknown := set(names) - {*DEFAULT, *OTHERS}:
    parser.error(f"no benchmark is named {min(unknown)}")
packages = ", ".join(f"{name} {version(name)}" for name in ("torch", "numpy", "numba"))
print(f"{os.cpu_count()} {platform.machine()} cores, Python {platform.python_version()}, {packages}")
failed = []
for name in names:
    print(f"\n## {name}\n", flush=True)
    if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"]).returncode:
        failed.append(name)
sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
