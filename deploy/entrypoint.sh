#!/bin/sh
# The image's entry point: runs "ipcomp", as the user that RUN_AS names if it is set.
#
# Docker gives capabilities only to root. So a container starts as root, and changes user here, keeping
# NET_ADMIN and NET_RAW. The change takes SETUID and SETGID, which are lost with it.
set -eu
# For "init": its files are to belong to whoever owns the folder.
[ "${RUN_AS:-}" != owner ] || exec setpriv --reuid "$(stat -c %u .)" --regid "$(stat -c %g .)" --clear-groups ipcomp "$@"

if [ -n "${SAVED_SETTINGS:-}" ]; then
  . /app/settings.sh
  if has_settings; then
    [ "${1:-}" != run ] || save_settings
  elif load_settings; then
    echo 'No tunnel is given, so the last settings apply.' >&2
  fi
fi

[ "${RUN_AS:-root}" != root ] || exec ipcomp "$@"
# This is the container's own node, with the host's mode, which may be for root alone.
[ ! -e /dev/net/tun ] || chmod 666 /dev/net/tun
[ -z "${RUNTIME_DIRECTORY:-}" ] || setpriv --regid "$RUN_AS" --clear-groups install -d -g "$RUN_AS" -m 770 "$RUNTIME_DIRECTORY"

become="setpriv --reuid $RUN_AS --regid $RUN_AS --init-groups"
# What a gateway wrote as root is closed to this user. There is no CHOWN capability, so the user makes a copy of its own.
if [ "${1:-}" = run ]; then
  for file in "${IPCOMP_STATE_DIR:-/var/lib/ipcomp}"/* "${RUNTIME_DIRECTORY:-/run/ipcomp}"/*; do
    [ -f "$file" ] && [ ! -L "$file" ] && [ -O "$file" ] && [ "$file" != "${SAVED_SETTINGS:-}" ] || continue
    $become sh -c 'umask 077 && cat > "$0.copy" && sync "$0.copy" && mv -f "$0.copy" "$0"' "$file" < "$file" ||
      echo "$file belongs to root, and cannot be replaced; give its folder to $RUN_AS with chown -R" >&2
  done
fi

keep=-all,+net_admin,+net_raw
# A key file belongs to a user of the host, and is closed to all others. Reading it takes DAC_OVERRIDE.
if [ -d /etc/ipcomp ] && [ -n "$($become find /etc/ipcomp -maxdepth 3 ! -readable 2>&1)" ] &&
  setpriv --inh-caps +dac_override true 2> /dev/null; then
  keep=$keep,+dac_override
fi
exec $become --inh-caps $keep --ambient-caps $keep ipcomp "$@"
