#!/usr/bin/env bash
# Build NaMaster (pymaster) into the active Python environment, on Debian or Ubuntu.
# Its own build downloads the HEALPix C library; this one links the system's, so it needs only apt and pip.
set -euo pipefail

python=${PYTHON:-python3}
if "$python" -c "import pymaster" 2>/dev/null; then
    echo "pymaster is already installed"
    exit
fi

packages=(build-essential libgsl-dev libfftw3-dev libcfitsio-dev libchealpix-dev autoconf automake libtool)
if ! dpkg -s "${packages[@]}" >/dev/null 2>&1; then
    as_root=()
    [ "$(id -u)" = 0 ] || as_root=(sudo)
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "${packages[@]}"
fi

build=$(mktemp -d)
trap 'rm -rf "$build"' EXIT
"$python" -m pip install -q --upgrade pip setuptools wheel
"$python" -m pip download -q --no-deps --no-binary pymaster --dest "$build" "pymaster>=3,<4"
mkdir -p "$build/source/_deps/lib"
tar -xzf "$build"/pymaster-*.tar.gz -C "$build/source" --strip-components 1
# Debian's static library is not position-independent, so the shared one stands in for it.
ln -s "$(dpkg -L libchealpix-dev | grep '/libchealpix\.so$')" "$build/source/_deps/lib/libchealpix.a"
"$python" -m pip install -q "$build/source"
"$python" -c "import pymaster; print('installed pymaster', pymaster.__version__)"
