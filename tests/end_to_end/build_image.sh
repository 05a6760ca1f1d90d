#!/bin/bash
# Builds the Dockerfile as localhost/voxtract, with no daemon and no registry: its base is made
# from Debian's packages. It works in the current folder, and needs root.
set -euo pipefail
source=$(realpath "$(dirname "$0")/../..")
certificates=/etc/ssl/certs/ca-certificates.crt

mmdebstrap --quiet --variant=apt --include=python3,python3-venv,ca-certificates bookworm base.tar
base=$(buildah from scratch)
buildah add --quiet "$base" base.tar /
buildah config --env PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin \
    --env SSL_CERT_FILE=$certificates --env PIP_CERT=$certificates "$base"
# Each of OpenBLAS's kernels rounds in its own way. Where a machine names the ones to use, the image
# must use them too, or it cannot give the bytes of a local run.
for name in OPENBLAS_CORETYPE OPENBLAS_L2_SIZE; do
    [[ -z ${!name:-} ]] || buildah config --env "$name=${!name}" "$base"
done
buildah commit --quiet --rm "$base" base
buildah build --isolation chroot --network host --ulimit nofile=1024:1024 \
    --ulimit nproc=1024:1024 --volume $certificates:$certificates:ro \
    --build-arg BASE=localhost/base --tag voxtract "$source"
