#!/usr/bin/env bash
# Make a virtual environment, and install into it. Usage: install.sh PYTHON VENV [ARGUMENTS OF `uv pip install`]
# uv does in seconds what takes pip minutes, but reads none of pip's settings, so it is handed pip's index.
set -euo pipefail
python=$1
bin=$2/bin

[ -x "$bin/pip" ] || "$python" -m venv "$2"
shift 2
"$bin/pip" install --quiet uv==0.13.15
index=${UV_DEFAULT_INDEX:-${PIP_INDEX_URL:-$("$bin/pip" config get global.index-url 2> /dev/null || true)}}
[ -z "$index" ] || export UV_DEFAULT_INDEX=$index
"$bin/uv" pip install --quiet --system-certs --python "$bin/python" "$@"
