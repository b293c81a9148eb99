# Both must be Debian-based and have Node 20 or later; the first also needs npm and a C compiler.
ARG BUILD_IMAGE=node:26-trixie
ARG RUNTIME_IMAGE=node:26-trixie-slim

FROM ${BUILD_IMAGE} AS build
WORKDIR /app
COPY package.json package-lock.json ./
RUN npm ci --ignore-scripts
COPY tsconfig.json ./
COPY scripts scripts
COPY src src
COPY deploy/*.sh ./
# What is copied keeps the clone's modes, which may shut out the gateway's user.
RUN node scripts/build.js && npm prune --omit=dev --ignore-scripts && chmod -R a+rX dist package.json && chmod 755 *.sh

FROM ${RUNTIME_IMAGE}
RUN apt-get update \
 && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends iproute2 libdeflate0 \
 && rm -rf /var/lib/apt/lists/* \
 && groupadd --gid 10108 ipcomp \
 && useradd --uid 10108 --gid ipcomp --groups dialout --no-log-init --home-dir /var/lib/ipcomp ipcomp \
 && install --directory --owner ipcomp --group root --mode 770 /var/lib/ipcomp \
 && install --directory --owner nobody /run/ipcomp-host
COPY --from=build /app/entrypoint.sh /usr/local/bin/ipcomp-entrypoint
COPY --from=build /app/ipcomp.sh /usr/local/bin/ipcomp
COPY --from=build /app/package.json /app/settings.sh /app/name-servers.sh /app/
COPY --from=build /app/node_modules /app/node_modules
COPY --from=build /app/prebuilds /app/prebuilds
COPY --from=build /app/dist /app/dist

# It finds the gateway through IPCOMP_METRICS or IPCOMP_CONFIG.
HEALTHCHECK --interval=10s --timeout=8s --start-period=10s CMD ipcomp status --health || exit 1
EXPOSE 10108/tcp 10108/udp
ENTRYPOINT ["ipcomp-entrypoint"]
CMD ["run"]
