/* Socket addresses of either IP version. */
#pragma once

#include "addon.h"

#include <netinet/in.h>
#include <netinet/udp.h>
#include <sys/socket.h>

#ifndef IPV6_FLOWINFO
#define IPV6_FLOWINFO 11
#endif

typedef union {
  struct sockaddr any;
  struct sockaddr_in v4;
  struct sockaddr_in6 v6;
} Address;

static inline socklen_t pack_address(Address *address, int version, const uint8_t *bytes, int port) {
  memset(address, 0, sizeof *address);
  address->any.sa_family = version == 4 ? AF_INET : AF_INET6;
  if (version == 4) {
    address->v4.sin_port = htons(port);
    memcpy(&address->v4.sin_addr, bytes, 4);
    return sizeof address->v4;
  }
  address->v6.sin6_port = htons(port);
  memcpy(&address->v6.sin6_addr, bytes, 16);
  return sizeof address->v6;
}

/* Returns the port. */
static inline int unpack_address(const Address *address, uint8_t *bytes) {
  if (address->any.sa_family == AF_INET) {
    memcpy(bytes, &address->v4.sin_addr, 4);
    return ntohs(address->v4.sin_port);
  }
  memcpy(bytes, &address->v6.sin6_addr, 16);
  return ntohs(address->v6.sin6_port);
}
