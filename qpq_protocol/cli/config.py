"""Flags from a TOML file. A key is a flag's name, and a relative path starts from the file's folder."""

import argparse
import tomllib
from collections.abc import Collection, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

from qpq_protocol._util.files import read_text
from qpq_protocol._util.text import quoted
from qpq_protocol.errors import InputError

_RANGES = ("--discount", "--savings-share")
_ALTERNATIVES = ({"--listen", "--connect"}, set(_RANGES))
"""Sets of flags that exclude each other. Giving one flag of a set replaces the others too."""


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path, "the configuration"))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None


def as_flag(key: str) -> str:
    return "--" + key.replace("_", "-")


def as_words(
    settings: Mapping[str, Any], parser: argparse.ArgumentParser, path: Path, *, skip: Collection[str] = ()
) -> list[str]:
    """The command line that the settings stand for, without the flags in `skip`."""
    actions = parser._option_string_actions
    words, replaced = [], set(skip).union(*(flags for flags in _ALTERNATIVES if not flags.isdisjoint(skip)))
    for key, value in settings.items():
        flag, place = as_flag(key), f"{path}: {quoted(key)}"
        if flag not in actions or flag in ("--config", "--help"):
            raise InputError(f"{place} is not a setting. The settings are the flags of qpq negotiate")
        if flag in replaced:
            continue
        action = actions[flag]
        if action.nargs == 0:
            if not isinstance(value, bool):
                raise InputError(f"{place} must be true or false")
            words += [flag] * value
            continue
        values = value if isinstance(value, list) else [value]
        if not all(isinstance(v, str | int | float | datetime) and not isinstance(v, bool) for v in values):
            raise InputError(f"{place} must be text or a number")
        if flag in _RANGES:
            values = [":".join(map(str, values))]
        elif len(values) != 1 and not isinstance(action, argparse._AppendAction):
            raise InputError(f"{place} takes one value")
        words += [f"{flag}={path.parent / str(v) if action.type is Path else v}" for v in values]
    return words


def with_config(words: list[str], parser: argparse.ArgumentParser) -> list[str]:
    """Add the flags from `--config FILE`. Those on the command line win."""
    if "--config" not in parser._option_string_actions:
        return words
    finder = argparse.ArgumentParser(parser.prog, add_help=False, allow_abbrev=False)
    finder.add_argument("--config", type=Path)
    if (path := finder.parse_known_args(words)[0].config) is None:
        return words
    given = {word.partition("=")[0] for word in words}
    return [*as_words(read_toml(path), parser, path, skip=given), *words]
