#!/bin/sh
# The image's entry point: runs "ipcomp", as the user that RUN_AS names if it is set.
#
# Docker gives capabilities only to root. So a container starts as root, and changes user here, keeping
# NET_ADMIN and NET_RAW. The change takes SETUID and SETGID, which are lost with it.
set -eu
# For "init": its files are to belong to whoever owns the folder.
[ "${RUN_AS:-}" != owner ] || exec setpriv --reuid "$(stat -c %u .)" --regid "$(stat -c %g .)" --clear-groups ipcomp "$@"

if [ "${1:-}" = run ] && [ -n "${SAVED_SETTINGS:-}" ]; then
  . /app/settings.sh
  if has_settings; then save_settings; elif load_settings; then echo 'No tunnel is given, so the last settings apply.' >&2; fi
fi

[ "${RUN_AS:-root}" != root ] || exec ipcomp "$@"
# This is the container's own node, with the host's mode, which may be for root alone.
[ ! -e /dev/net/tun ] || chmod 666 /dev/net/tun
[ -z "${RUNTIME_DIRECTORY:-}" ] || setpriv --regid "$RUN_AS" --clear-groups mkdir -p -m 770 "$RUNTIME_DIRECTORY"

become="setpriv --reuid $RUN_AS --regid $RUN_AS --init-groups"
keep=-all,+net_admin,+net_raw
# A key file belongs to a user of the host, and is closed to all others. Reading it takes DAC_OVERRIDE.
if [ -d /etc/ipcomp ] && [ -n "$($become find /etc/ipcomp -maxdepth 3 ! -readable 2>&1)" ] &&
  setpriv --inh-caps +dac_override true 2> /dev/null; then
  keep=$keep,+dac_override
fi
exec $become --inh-caps $keep --ambient-caps $keep ipcomp "$@"
