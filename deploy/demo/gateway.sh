#!/bin/sh
# Starts a gateway of the root docker-compose.yml, with the settings that Compose cannot work out.
set -eu

# A little under the link's rate, so that packets wait in the gateway's fair queue and not in the link's.
link_bytes=$(tc -json qdisc show dev eth0 | sed 's/.*"rate":\([0-9]*\).*/\1/')
export IPCOMP_RATE="${IPCOMP_RATE:-$((link_bytes * 8 * 95 / 100))bit}"

# The settings are near's. Far sends what near accepts, and accepts what near sends.
if [ "$1" = far ]; then
  codec=$IPCOMP_CODEC cpi=$IPCOMP_CPI
  export IPCOMP_CODEC="${IPCOMP_RECEIVE_CODEC:-$codec}" IPCOMP_CPI="${IPCOMP_RECEIVE_CPI:-$cpi}"
  export IPCOMP_RECEIVE_CODEC="$codec" IPCOMP_RECEIVE_CPI="$cpi"
fi

# Both gateways have this folder. Whichever starts first makes the key, and a link puts it there whole.
case $IPCOMP_ENCRYPT in true | yes | on | 1)
  [ -e /key/key ] || { (umask 077 && ipcomp genkey > "/key/$1") && ln "/key/$1" /key/key 2> /dev/null; rm "/key/$1"; }
  IPCOMP_KEY=$(cat /key/key)
  export IPCOMP_KEY IPCOMP_CARRIER=udp
  ;;
esac

exec ipcomp-entrypoint run
