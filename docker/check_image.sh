#!/usr/bin/env bash
# Build the Dockerfile, run the image and query it, with no Docker engine and no image registry.
# Needs root on Debian 12, with buildah, debootstrap, curl and Python 3.11.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$(mktemp -d)
export UMFAST_PORT=${UMFAST_PORT:-24242}
buildah=(buildah --root "$work/storage" --runroot "$work/run" --storage-driver vfs)
server=""
trap '[ -z "$server" ] || kill "$server"; rm -rf --one-file-system "$work"' EXIT

echo "== A base image from this machine's Debian mirror, and the dependencies as wheels"
mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Codename: bookworm' | sed -n 1p)
debootstrap --variant=minbase --include=python3,python3-venv bookworm "$work/base" "$mirror" > /dev/null
rm -rf "$work"/base/var/cache/apt/archives/*.deb "$work"/base/var/lib/apt/lists/*
base=$("${buildah[@]}" from scratch)
"${buildah[@]}" add -q "$base" "$work/base" /
"${buildah[@]}" commit -q --rm "$base" localhost/base
python3 -m pip download -q -d "$work/wheels" . hatchling

echo "== Build"
"${buildah[@]}" build -q --isolation chroot --format docker --pull-never -v "$work/wheels:/wheels:ro" \
    --build-arg BASE=localhost/base --build-arg PIP_ARGS="-q --no-index --find-links /wheels" \
    -f docker/Dockerfile -t localhost/umfast .
"${buildah[@]}" images localhost/umfast
container=$("${buildah[@]}" from --pull-never localhost/umfast)
install -d -m 777 "$work/data"
chmod 755 "$work"
# Under chroot the container shares this machine's network, so it is told to listen on loopback.
run=("${buildah[@]}" run --isolation chroot -v "$work/data:/data" -e UMFAST_HOST=127.0.0.1 -e UMFAST_PORT="$UMFAST_PORT" "$container" --)
cache="$("${buildah[@]}" mount "$container")/opt/umfast/cache"
kernels=$(find "$cache" -name '*.nbc' -printf '%p %T@\n' | sort)
[ "$("${run[@]}" id -u)" = 10001 ]

query() {
    echo "== $*"
    "${run[@]}" sh -c 'echo $$ > /data/pid; exec entrypoint "$@"' sh "$@" &
    local job=$! point='"name": "darcy", "config": {"terms": 2}, "input": [[0.01, 0.5, -1]]'
    curl -fsS --retry 60 --retry-delay 1 --retry-connrefused "127.0.0.1:$UMFAST_PORT/Health" 2> /dev/null
    server=$(cat "$work/data/pid")
    "${run[@]}" healthcheck
    curl -fsS -w '\n' "127.0.0.1:$UMFAST_PORT/Evaluate" -d "{$point}"
    curl -fsS -w '\n' "127.0.0.1:$UMFAST_PORT/Gradient" -d "{$point, \"outWrt\": 0, \"inWrt\": 0, \"sens\": [1]}"
    kill -TERM "$server"
    server=""
    wait "$job"
    echo "Stopped cleanly on SIGTERM."
}

query darcy
"${run[@]}" entrypoint fit darcy --config '{"terms": 2}' -n 256 --method polar -o darcy.npz
query darcy.npz
[ "$kernels" = "$(find "$cache" -name '*.nbc' -printf '%p %T@\n' | sort)" ]
echo "Nothing was compiled at run time."

"${run[@]}" entrypoint infer donut --runs 120 -o donut.npz
query accelerate darcy --config '{"terms": 2}' --atol 1e-5 -o learned.npz

echo "== The tutorial's image"
"${buildah[@]}" build -q --isolation chroot --format docker --pull-never --build-arg BASE=localhost/umfast \
    -t localhost/fin examples/fin
"${buildah[@]}" run --isolation chroot "$("${buildah[@]}" from --pull-never localhost/fin)" -- \
    entrypoint fit fin.py:model --runs 20 -o fin.npz
echo "All checks passed."
