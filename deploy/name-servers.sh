#!/bin/sh
# name-servers.sh HOST COPY: keeps in the file COPY the name servers and search domains of a host, whose /etc and
# /run are under the folder HOST. A container's own resolv.conf stays as it was when the container started.
set -u
host=$1 copy=$2
# These list the servers behind a stub on the host.
behind_stubs='/run/systemd/resolve/resolv.conf /run/NetworkManager/no-stub-resolv.conf /run/dnsmasq/resolv.conf'

# Prints a file of the host's. The kernel would follow an absolute link within this container.
show() {
  path=$1
  for _ in 1 2 3 4 5 6 7 8; do
    case $path in /var/run/*) path=${path#/var} ;; esac
    [ -L "$host$path" ] || break
    target=$(readlink "$host$path")
    case $target in /*) path=$target ;; *) path=${path%/*}/$target ;; esac
  done
  [ ! -L "$host$path" ] && [ -f "$host$path" ] && cat "$host$path" 2> /dev/null && echo
}

# "ipcomp dns" comments the host's own servers out. The gateway would take a stub's address as a sign to call resolvectl.
current() {
  for file in /etc/resolv.conf $behind_stubs; do show "$file"; done |
    sed -En 's/^#ipcomp# //; /^nameserver\s+(127\.|::1\s*$)/d; /^(nameserver|search|domain)\s/p'
}

written=unknown
while :; do
  lines=$(current)
  if [ "$lines" = "$written" ]; then
    :
  elif [ -z "$lines" ]; then
    echo "The host's /etc/resolv.conf names no server beyond the host, or cannot be read; the gateway uses the container's own." >&2
    rm -f "$copy" && written=$lines
  else
    printf '%s\n' "$lines" > "$copy.new" && mv -f "$copy.new" "$copy" && written=$lines
  fi
  sleep 2
done
