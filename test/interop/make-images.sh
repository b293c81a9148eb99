#!/bin/bash
# Makes, in FOLDER, what lets the Dockerfile be built where no image can be pulled and nothing downloaded:
#   base.tar     a minimal Debian with this machine's Node, and a local apt repository
#   host.tar     the same with systemd and without Node, as a host for the .deb
#   arm64/       Debian 13's kernel for arm64, and a root with its Node
#   builder/     a build context that adds npm, its cache and a C compiler to that
#   compose-2    Docker Compose 2, from Debian 13
set -euo pipefail
root=$(realpath "$(dirname "$0")/../..")
mkdir -p "$1"
cd "$1"
exec 9> lock
flock 9 # several tests may ask at once
node=$(realpath "$(command -v node)")
mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' | sed -n 1p)

if [ ! -f host.tar ]; then
  rm -rf base
  mmdebstrap --quiet --variant=apt --skip=cleanup/apt/lists bookworm base "deb $mirror bookworm main" \
    --customize-hook='mkdir -p "$1/repository/partial"
      APT_CONFIG=$MMDEBSTRAP_APT_CONFIG apt-get -qq -o Dir::Cache::Archives="$1/repository" \
        install --download-only --no-install-recommends iproute2 libdeflate0 gcc libc6-dev systemd sudo iputils-ping dbus systemd-resolved'
  (cd base/repository && apt-ftparchive packages . > Packages)
  echo 'deb [trusted=yes] file:/repository ./' > base/etc/apt/sources.list
  rm -rf base/var/lib/apt/lists/*
  cp "$node" base/usr/local/bin/node
  tar -C base -cf base.new . && mv base.new base.tar
  rm base/usr/local/bin/node
  chroot base sh -c 'apt-get -qq update; apt-get -qq --no-install-recommends install systemd sudo iputils-ping' > /dev/null 2>&1
  tar -C base -cf base.new . && mv base.new host.tar
  rm -rf base
fi

if ! cmp -s "$root/package-lock.json" builder/package-lock.json; then
  rm -rf builder scratch
  mkdir builder scratch
  cp "$root"/package*.json scratch
  (cd scratch && npm ci --ignore-scripts --cache ../builder/cache --silent)
  cp -r "$(dirname "$(realpath "$(command -v npm)")")/.." builder/npm
  cp -r "$(dirname "$node")/../include/node" builder/headers
  cat > builder/Dockerfile << END
FROM test-runtime
RUN apt-get update && apt-get install --yes --no-install-recommends gcc libc6-dev \
 && ln -s /npm/bin/npm-cli.js /usr/local/bin/npm
COPY npm /npm
COPY cache /cache
COPY headers /usr/local/include/node
ENV npm_config_offline=true npm_config_cache=/cache npm_config_audit=false npm_config_registry=$(npm config get registry)
END
  mv scratch/package-lock.json builder
  rm -rf scratch
fi

if [ ! -d arm64 ]; then
  rm -rf scratch
  mkdir scratch
  mmdebstrap --quiet --variant=extract --architectures=arm64 trixie scratch/root "deb $mirror trixie main" \
    --include=nodejs,libdeflate0,iproute2,busybox,linux-image-cloud-arm64
  (
    cd scratch/root
    mv boot/vmlinuz-* ../kernel
    mkdir modules
    for name in tun veth; do xz -dc usr/lib/modules/*/kernel/drivers/net/$name.ko.xz > modules/$name.ko; done
    rm -rf boot usr/lib/modules usr/share/{doc,man,locale}
    for name in bin lib; do [ -e $name ] || ln -s usr/$name $name; done
    ln -sf busybox usr/bin/sh
  )
  mv scratch arm64
fi

if [ ! -f compose-2 ]; then
  rm -rf scratch
  mkdir -p scratch/lists/partial
  echo "deb $mirror trixie main" > scratch/sources.list
  apt=(apt-get -qq -o Dir::Etc::SourceParts=- -o Dir::Etc::SourceList="$PWD/scratch/sources.list"
    -o Dir::State::Lists="$PWD/scratch/lists" -o Dir::Cache="$PWD/scratch" -o APT::Sandbox::User=root)
  (cd scratch && "${apt[@]}" update && "${apt[@]}" download docker-compose/trixie && dpkg-deb -x ./*.deb .)
  cp scratch/usr/libexec/docker/cli-plugins/docker-compose compose-2
  rm -rf scratch
fi
