#!/usr/bin/env bash
# Build the wheel, install it outside the checkout, and run it there. Usage: check_wheel.sh BIN [CONFORMANCE FLAGS]
# The dependencies are borrowed from the environment of BIN, to save installing them twice.
set -euo pipefail
bin=$1
shift
place=$(mktemp -d)
trap 'rm -rf "$place"' EXIT

"$bin/pip" wheel --quiet --no-deps --wheel-dir "$place" .
"$bin/python" -m venv --without-pip "$place/env"
"$bin/pip" --python "$place/env/bin/python" install --quiet --no-deps "$place"/*.whl
packages='import sysconfig; print(sysconfig.get_path("purelib"))'
"$bin/python" -c "$packages" > "$("$place/env/bin/python" -c "$packages")/borrowed.pth"

# So are any kernels that the checkout has compiled. They are named after their code, so only the same ones match.
export NUMBA_CACHE_DIR=$place/kernels
mkdir -p "$NUMBA_CACHE_DIR/qpq_protocol"
cp qpq_protocol/__pycache__/*.kernel "$NUMBA_CACHE_DIR/qpq_protocol" 2> /dev/null || true

cd "$place"
env/bin/python -c 'import sys, qpq_protocol; assert qpq_protocol.__file__.startswith(sys.prefix)'
env/bin/qpq compile
env/bin/qpq compile --check
env/bin/qpq demo
env/bin/qpq conformance --command "$place/env/bin/qpq negotiate" "$@"
