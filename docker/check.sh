#!/bin/sh
# Builds the image and runs it, without a Docker engine or a registry of images.
# Needs root, buildah, debootstrap and about 30 GB in $TMPDIR. See docs/docker.md.
#
#   ROOTFS           a Debian root file system to use as the base, instead of making one
#   TORCH_INDEX_URL  passed to the build
#   TESTS            pytest's arguments in the image (default: the mesh reading and plotting tests)
set -eu
cd "$(dirname "$0")/.."

fail() {
    echo "docker/check.sh: $1" >&2
    exit 1
}

[ "$(id -u)" = 0 ] || fail "run it as root, which chroot needs"
command -v buildah >/dev/null || fail "buildah is missing"
[ -n "${ROOTFS:-}" ] || command -v debootstrap >/dev/null || fail "debootstrap is missing"

scratch=$(mktemp -d)
trap 'rm -rf --one-file-system "$scratch"' EXIT
trap 'exit 130' INT TERM
chmod 755 "$scratch"
export BUILDAH_ISOLATION=chroot
buildah() {
    command buildah --storage-driver vfs --root "$scratch/images" --runroot "$scratch/run" "$@"
}

echo "== base image"
if [ -z "${ROOTFS:-}" ]; then
    ROOTFS=$scratch/rootfs
    debootstrap --variant=minbase trixie "$ROOTFS" >/dev/null
fi
base=$(buildah from scratch)
buildah add --quiet "$base" "$ROOTFS" /
buildah config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$base"
buildah commit --quiet --rm "$base" localhost/fosls-base

echo "== build"
buildah build --file docker/Dockerfile --tag localhost/dolfinx-fosls \
    --build-arg BASE_IMAGE=localhost/fosls-base \
    --build-arg TORCH_INDEX_URL="${TORCH_INDEX_URL:-}" \
    --volume "${PIP_CERT:-/etc/ssl/certs/ca-certificates.crt}:/run/host-ca.crt:ro" \
    --build-arg PIP_CERT=/run/host-ca.crt .
buildah images localhost/dolfinx-fosls

container=$(buildah from localhost/dolfinx-fosls)
mounted=$scratch/data
install -d -m 777 "$mounted"
inside() {
    echo "== $*" >&2
    buildah run --volume "$mounted:/data" ${as_user:+--user "$as_user"} "$container" -- \
        timeout 3000 "$@"
}
expect() {
    [ -s "$mounted/$1" ] || fail "$1 did not appear in the mounted folder"
}

[ "$(inside id -u)" != 0 ] || fail "the image runs as root"
inside fosls info
inside python -c 'import dolfinx_fosls.nn.kernel.native'
inside mpirun -n 2 fosls solve poisson --domain l-shape --f 1 --tol 0.05 -o l-shape
expect l-shape/model.safetensors
grep -q '"ranks": 2' "$mounted/l-shape/report.json" || fail "mpirun did not join two ranks"
inside mpirun -n 2 python /opt/fosls/demos/adaptive_poisson.py
[ -n "$(find "$mounted/output" -name '*.png')" ] || fail "the demo drew no picture"
# shellcheck disable=SC2086
inside env -C /opt/fosls pytest -q -p no:cacheprovider ${TESTS:-tests/mesh/reading tests/plotting}

as_user=4321:4321
inside fosls export l-shape/model.safetensors model.onnx
expect model.onnx
echo "== the image works"
