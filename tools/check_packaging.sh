#!/usr/bin/env bash
# Install the wheel, and then the committed tree through git, each in a fresh environment, and run the demo,
# which fits, serves and accelerates a model.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
python3 -m pip wheel -q --no-deps -w . "$root"
for source in ./umfast-*.whl "git+file://$root"; do
    echo "== $source"
    python3 -m venv --clear environment
    environment/bin/pip install -q "$source"
    [ "$(ls environment/lib/python*/site-packages/umfast*/py.typed | wc -l)" = 4 ]
    time environment/bin/umfast --help > /dev/null
    time environment/bin/umfast demo 2> /dev/null
done
