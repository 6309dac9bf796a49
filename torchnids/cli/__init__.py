"""The `torchnids` command. Nothing heavy is imported until the arguments have been understood."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from torchnids.cli.console import say
from torchnids.cli.parser import parse
from torchnids.files.faults import FileTooLargeError

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status.

    It is 0 on success, 1 if the run did not reach the optimum, 2 on bad input, and 128 + n after signal n.
    """
    given = parse(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            if "config" in given:
                from torchnids.cli.flags.config import with_config

                given = with_config(given.pop("config"), given)
            return int(import_module(f"torchnids.cli.{given.pop('command')}").run(given))
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError) as error:
        say(f"error: {error}")
        return 2
    except FileTooLargeError as error:
        say(f"error: {error}")
        return 1
    except MemoryError:
        say("error: out of memory; use fewer --agents or features, or spread the agents over more machines")
        return 1
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    except RuntimeError as error:
        from torchnids.transport.ranks import PeerError

        if not isinstance(error, PeerError):
            raise
        say(f"error: {error}")
        return 1
