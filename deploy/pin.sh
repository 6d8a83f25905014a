#!/bin/sh
# Rewrites requirements.txt with the newest versions that pyproject.toml allows. Run it with Python 3.11, as in the image.
set -eu
cd "$(dirname "$0")"
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
python3 -m venv "$scratch"
"$scratch/bin/pip" install --quiet --no-compile --only-binary :all: "..[console]"
{
    echo "# What the image installs. Written by pin.sh."
    "$scratch/bin/pip" list --format freeze --exclude gridmend --exclude pip --exclude setuptools
} > requirements.txt
