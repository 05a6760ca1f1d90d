#!/usr/bin/env bash
# Usage: tests/stored/make.sh NAME. Keeps a small study of the present formats as NAME.tar.xz.
# It runs as /data and /out, so that no path of this computer is recorded. Images and pages are
# left out: they are large, and their formats are not ours. So is what is bulky and of a format
# that another file shows.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir "$work/data" "$work/out"

root=(--proc /proc --dev /dev --tmpfs /tmp --bind "$work/data" /data --bind "$work/out" /out)
for folder in /*; do
    root=(--ro-bind "$folder" "$folder" "${root[@]}")
done

voxtract() {
    bwrap "${root[@]}" --unshare-uts --hostname localhost "$here/../../.venv/bin/voxtract" "$@"
}

voxtract simulate /data --controls 3 --patients 3 --visits 2 --voxel-mm 5 --directions 12 \
    --effect-size 150 --effect-radius 30 --lesion-ml 10
voxtract /data /out participant --metrics fa --trackers fact
mkdir -p "$work/data/code"
echo '{"format": "voxtract QC decisions", "format_version": 1, "decisions": [
  {"scan": "sub-02_ses-1", "decision": "doubt", "reason": "Head motion"}]}' > "$work/data/code/qc_decisions.json"
voxtract /data /out group --metrics fa --alpha 0.5 --analyses vba bundles --permutations 100 \
    --model "group + years" --test group --edits /data/code/qc_decisions.json
find "$work/out/steps" -name '*.npz' -size +100k -delete
rm "$work"/out/sub-0[2-9]/*/dwi/*profiles.tsv "$work"/out/group/*/figures/{*.tsv,recipes/lesions*}
tar -C "$work" --owner 0 --group 0 --numeric-owner --exclude locks \
    --exclude='*'.{nii.gz,npy,trx,png,webp,svg,html} -c data out | xz -9e > "$here/$1.tar.xz"
