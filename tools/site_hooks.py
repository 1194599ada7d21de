"""What MkDocs needs to build the site from this repository."""

import importlib
import re
from pathlib import Path

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent.parent
# The pages, and the other files that they link to.
PATTERNS = (
    "README.md",
    "LICENSE",
    "docs/**/*.*",
    "certs/README.md",
    "examples/**/*.*",
    "tests/compatibility/api.txt",
)


def on_files(files, config):
    """Lay the site out like the repository, so that a relative link works in both."""
    theme = [file for file in files if file.src_dir != config.docs_dir]
    paths = [path for pattern in PATTERNS for path in ROOT.glob(pattern) if "__pycache__" not in path.parts]
    ours = [
        File(path.relative_to(ROOT).as_posix(), str(ROOT), config.site_dir, config.use_directory_urls)
        for path in sorted(paths)
    ]
    return Files([*theme, *ours])


def on_page_markdown(markdown, **_):
    """List a module's exports for mkdocstrings, which cannot read an `__all__` that is computed."""

    def exports(match):
        return "\n\n".join(f"::: {match[1]}.{name}" for name in importlib.import_module(match[1]).__all__)

    return re.sub(r"<!-- exports of ([\w.]+) -->", exports, markdown)
