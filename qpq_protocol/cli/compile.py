"""Compile every kernel now, as in an image's build, so that no later command has to.

They go into the first of these that can be written: the folder in NUMBA_CACHE_DIR, the installed package, and
the user's cache folder. Later commands only need to read them.
"""

import argparse
from collections.abc import Collection

from qpq_protocol._util.text import counted
from qpq_protocol.cli import flags
from qpq_protocol.cli.output import Exit, print_json, say, warn
from qpq_protocol.compute import precompile
from qpq_protocol.errors import QpqError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--check", action="store_true", help="compile nothing, and fail if any kernel would have to be"
    )
    flags.add_json(parser)


def run(args: argparse.Namespace) -> Exit:
    from qpq_protocol.compute import kernel_cache  # Only now, since it loads Numba.

    wanted, folder = precompile.missing(), kernel_cache.writable_folder()
    lacking = f"the cache lacks {counted(len(wanted), 'kernel')} for this version and this processor"
    if wanted and args.check:
        raise QpqError(f"{lacking}: run qpq compile")
    if wanted and not folder:
        tried = ", ".join(map(str, kernel_cache.folders()))
        raise QpqError(f"{lacking}, and none of {tried} can be written: name a folder in NUMBA_CACHE_DIR")
    precompile.compile_in_helpers(wanted)
    if not all(map(precompile.is_stored, wanted)):
        raise QpqError(f"the kernels could not be stored in {folder}: is the disk full?")
    if args.json:
        print_json({"status": "ready", "compiled": len(wanted), "folder": folder and str(folder)})
    elif wanted:
        say(f"Compiled {counted(len(wanted), 'kernel')} into {folder}.")
    else:
        say("Every kernel is compiled already.")
    return Exit.DONE


def compile_for(jobs: Collection[str]) -> None:
    """Compile the kernels that these jobs lack, and say so. A command calls it before it listens or connects."""
    if wanted := precompile.missing(jobs):
        from qpq_protocol.compute import kernel_cache

        later = "Later runs skip this."
        if not kernel_cache.writable_folder():
            later = "No folder can keep them, so every run does this: see qpq compile --help."
        warn(f"Compiling {counted(len(wanted), 'kernel')} for this machine. {later}")
        precompile.compile_in_helpers(wanted)
