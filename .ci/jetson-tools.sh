#!/usr/bin/env bash
# Installs what the Jetson tests need beyond .venv, which must exist. Safe to run again.
# NVIDIA's bindings (proprietary) and jetson-stats (AGPL) are for tests only, and stay in .venv.
set -euo pipefail
cd "$(dirname "$0")/.."
tools=$PWD/.venv/jetson-tools
pip=("$PWD/.venv/bin/python" -m pip --quiet --disable-pip-version-check)
mkdir -p "$tools"

if ! { command -v aarch64-linux-gnu-gcc && command -v qemu-aarch64 && command -v readelf &&
    [ -e /usr/aarch64-linux-gnu/include/stdio.h ]; } >/dev/null; then
    as_root=$([ "$(id -u)" = 0 ] || echo sudo)
    $as_root apt-get update -qq
    $as_root apt-get install -y -qq --no-install-recommends \
        gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user binutils
fi

# once NAME COMMAND...: the command fills the folder that it is given as its last argument.
once() {
    local folder=$tools/$1
    shift
    [ -e "$folder/.complete" ] && return
    rm -rf "$folder"
    mkdir "$folder"
    "$@" "$folder"
    touch "$folder/.complete"
}

# The Python and NumPy of a stock Jetson Nano.
stock_python() {
    local python
    for python in "$(pyenv root 2>/dev/null)"/versions/3.6.*/bin/python python3.6 ""; do
        "$python" -V >/dev/null 2>&1 && break
    done
    [ -n "$python" ] || { echo "No Python 3.6. Run: pyenv install 3.6.15" >&2 && exit 1; }
    "$python" -m venv "$1"
    "$1/bin/python" -m pip --quiet --disable-pip-version-check install \
        --only-binary :all: numpy==1.13.3
}

# The bindings import, and show their signatures, once empty libraries stand in for TensorRT's.
bindings() {
    "${pip[@]}" install --no-deps --only-binary :all: --target "$2" "$1"
    local module=$2/tensorrt_bindings/tensorrt.so library
    nm -Du "$module" | awk '$1 == "U" && $2 !~ /@|^_?Py|^dl/ { print "void " $2 "(void) {}" }' \
        >"$2/empty.c"
    for library in $(readelf -d "$module" | grep -o 'libnv[a-z_]*\.so\.[0-9]*'); do
        cc -shared -fPIC "$2/empty.c" -o "$2/$library"
    done
}

# Unpacked, not installed: installing it sets up a system service.
jetson_stats() {
    "${pip[@]}" download --no-deps --dest "$2" "jetson-stats==$1"
    case $1 in
    4.*) tar -xf "$2"/*.tar.gz -C "$2" --strip-components 1 --no-same-owner ;;
    *) .venv/bin/python -m zipfile -e "$2"/*.whl "$2" ;;
    esac
}

once python3.6 stock_python
once tensorrt-8.6 bindings tensorrt-bindings==8.6.1
once tensorrt-10.13 bindings tensorrt-cu11-bindings==10.13.0.35
once tensorrt-11.4 bindings tensorrt-cu12-bindings==11.4.0.106
for version in 4.1.5 4.3.2 7.2.2; do
    once "jetson-stats-$version" jetson_stats "$version"
done
