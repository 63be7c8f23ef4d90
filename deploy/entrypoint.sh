#!/bin/sh
# Run `tdserve` with a kernel cache that it can write.
#
# Numba ignores a cache in a read-only folder, and must add to it on a processor unlike the
# builder's. So the image's kernels are copied, once, to the volume or else to /tmp.
set -eu

built=$(echo /opt/tdserve/kernels/*)

for place in /data /tmp; do
    cache=$place/.kernels/${built##*/}
    if [ ! -d "$cache" ] && [ -w "$place" ]; then
        # Renamed into place, so that no start finds half a copy. Losing that race is harmless.
        draft=$(mktemp -d "$place/.kernels-XXXXXX") || continue
        { cp -R "$built/." "$draft" && mkdir -p "$place/.kernels" && mv -T "$draft" "$cache"; } ||
            rm -rf "$draft"
    fi
    if [ -w "$cache" ]; then
        export NUMBA_CACHE_DIR="$cache"
        break
    fi
done

exec tdserve "$@"
