#!/bin/sh
# Install the system packages that a build needs and this machine lacks. Usage: system_packages.sh PYTHON
set -eu
python=$1

if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
    echo "dynowrap needs Python 3.11 or newer. Name one, as in: make demo PYTHON=python3.12" >&2
    exit 1
fi

links_lapack() {
    scratch=$(mktemp -d)
    echo 'int main(void) { return 0; }' | cc -x c - -llapack -o "$scratch/probe" 2>/dev/null && found=0 || found=1
    rm -rf "$scratch"
    return $found
}

has_headers() {
    test -f "$("$python" -c 'import sysconfig; print(sysconfig.get_path("include"))')/Python.h"
}

missing=
command -v cc >/dev/null || missing="$missing gcc libc6-dev"
command -v gfortran >/dev/null || missing="$missing gfortran"
links_lapack || missing="$missing liblapack-dev"
has_headers || missing="$missing python3-dev"
"$python" -c 'import ensurepip' 2>/dev/null || missing="$missing python3-venv"
[ -n "$missing" ] || exit 0

as_root=
[ "$(id -u)" = 0 ] || as_root=sudo
if ! command -v apt-get >/dev/null || ! command -v "${as_root:-sh}" >/dev/null; then
    echo "Install these system packages (the names are Debian's), then run make again:$missing" >&2
    exit 1
fi
echo "Installing missing system packages with apt-get${as_root:+, through sudo}:$missing"
$as_root apt-get -qq update || echo "The package lists could not all be updated; trying with those at hand." >&2
# shellcheck disable=SC2086
$as_root env DEBIAN_FRONTEND=noninteractive apt-get -qq install --yes --no-install-recommends $missing >/dev/null
