/* Opening raw, UDP, packet and netlink sockets, and asking the kernel about routes. */
#include "address.h"

#include <linux/filter.h>
#include <linux/if_packet.h>
#include <linux/netlink.h>
#include <net/if.h>
#include <unistd.h>

#ifndef IPV6_PREFER_SRC_PUBLIC
#define IPV6_PREFER_SRC_PUBLIC 2
#endif

#ifndef PACKET_IGNORE_OUTGOING
#define PACKET_IGNORE_OUTGOING 23
#endif

#define EVERY_ETHERTYPE 3
#define MAX_FILTER_INSTRUCTIONS 256
#define SOCKET_BUFFER_BYTES (2 << 20)

static int set_option(int fd, int level, int name, int value) {
  return setsockopt(fd, level, name, &value, sizeof value);
}

static int new_socket(int version, int type, int protocol, int mark) {
  int fd = socket(version == 4 ? AF_INET : AF_INET6, type | SOCK_NONBLOCK | SOCK_CLOEXEC, protocol);
  if (fd < 0 || mark == 0 || set_option(fd, SOL_SOCKET, SO_MARK, mark) == 0) return fd;
  close(fd);
  return -1;
}

static int bind_to_device(int fd, const char *device) {
  return setsockopt(fd, SOL_SOCKET, SO_BINDTODEVICE, device, strlen(device));
}

/* The FORCE options override the system's limits, but are refused inside a user namespace. */
static void size_buffers(int fd) {
  if (set_option(fd, SOL_SOCKET, SO_RCVBUFFORCE, SOCKET_BUFFER_BYTES))
    set_option(fd, SOL_SOCKET, SO_RCVBUF, SOCKET_BUFFER_BYTES);
  if (set_option(fd, SOL_SOCKET, SO_SNDBUFFORCE, SOCKET_BUFFER_BYTES))
    set_option(fd, SOL_SOCKET, SO_SNDBUF, SOCKET_BUFFER_BYTES);
}

/* RECVERR makes a full device queue an error that can be counted, and lets ICMP update the path MTU. */
static int configure(int fd, int version) {
  size_buffers(fd);
  return set_option(fd, SOL_SOCKET, SO_RXQ_OVFL, 1) ||
         (version == 4 ? set_option(fd, IPPROTO_IP, IP_RECVERR, 1)
                       : set_option(fd, IPPROTO_IPV6, IPV6_RECVERR, 1));
}

/* Protocol 255 makes a socket that sends whole IP packets of any protocol, and receives nothing. */
FUNCTION(openRawSocket) {
  static const int header_fields[] = {IPV6_RECVPKTINFO, IPV6_RECVHOPLIMIT, IPV6_FLOWINFO,
                                      IPV6_RECVHOPOPTS, IPV6_RECVDSTOPTS,  IPV6_RECVRTHDR};
  int version = int_argument(call, 0), protocol = int_argument(call, 1), mark = int_argument(call, 2);
  if (call->failed) return NULL;

  int fd = new_socket(version, SOCK_RAW, protocol, mark);
  if (fd < 0) return throw_errno(env, "open a raw socket", -1);
  bool failed = configure(fd, version) || set_option(fd, SOL_SOCKET, SO_TIMESTAMPNS, 1);
  for (size_t i = 0; version == 6 && i < sizeof header_fields / sizeof *header_fields; i++)
    failed = failed || set_option(fd, IPPROTO_IPV6, header_fields[i], 1);
  return failed ? throw_errno(env, "set up a raw socket", fd) : int_result(env, fd);
}

FUNCTION(openUdpSocket) {
  int version = int_argument(call, 0), port = int_argument(call, 1), mark = int_argument(call, 2);
  if (call->failed) return NULL;

  int fd = new_socket(version, SOCK_DGRAM, 0, mark);
  if (fd < 0) return throw_errno(env, "open a UDP socket", -1);
  Address any;
  socklen_t size = pack_address(&any, version, in6addr_any.s6_addr, port);
  bool failed = configure(fd, version) ||
                (version == 4 ? set_option(fd, IPPROTO_IP, IP_RECVTOS, 1) || set_option(fd, IPPROTO_IP, IP_PKTINFO, 1)
                              : set_option(fd, IPPROTO_IPV6, IPV6_RECVTCLASS, 1) ||
                                    set_option(fd, IPPROTO_IPV6, IPV6_RECVPKTINFO, 1) ||
                                    set_option(fd, IPPROTO_IPV6, IPV6_V6ONLY, 1)) ||
                bind(fd, &any.any, size);
  return failed ? throw_errno(env, "bind a UDP socket", fd) : int_result(env, fd);
}

/* Sets whether GRO may join the datagrams of one sender. Returns 0 on a kernel before 5.0, which may not segment either. */
FUNCTION(setUdpOffloads) {
  int fd = int_argument(call, 0);
  bool on = bool_argument(call, 1);
  return call->failed ? NULL : int_result(env, set_option(fd, IPPROTO_UDP, UDP_GRO, on) == 0);
}

/* A plain UDP socket on a port of the kernel's choice, with a mark, which Node cannot set. */
FUNCTION(openMarkedSocket) {
  int version = int_argument(call, 0), mark = int_argument(call, 1);
  if (call->failed) return NULL;

  int fd = new_socket(version, SOCK_DGRAM, 0, mark);
  Address any;
  socklen_t size = pack_address(&any, version, in6addr_any.s6_addr, 0);
  if (fd < 0 || bind(fd, &any.any, size)) return throw_errno(env, "open a UDP socket", fd);
  return int_result(env, fd);
}

/* The socket then sends and receives only by the device that has this name now. */
FUNCTION(bindToDevice) {
  int fd = int_argument(call, 0);
  char device[IF_NAMESIZE];
  string_argument(call, 1, device, sizeof device);
  if (call->failed) return NULL;

  return bind_to_device(fd, device) ? throw_errno(env, "bind a socket to a device", -1) : NULL;
}

/* A packet socket that takes what its filter passes, each packet after a virtio header. */
FUNCTION(openTap) {
  Bytes words = bytes_argument(call, 0);
  if (call->failed) return NULL;

  struct sock_filter instructions[MAX_FILTER_INSTRUCTIONS];
  struct sock_fprog filter = {.filter = instructions};
  for (int32_t each[4]; filter.len < MAX_FILTER_INSTRUCTIONS && (filter.len + 1) * sizeof each <= words.length;) {
    memcpy(each, words.data + filter.len * sizeof each, sizeof each);
    instructions[filter.len++] = (struct sock_filter){each[0], each[1], each[2], each[3]};
  }
  /* The socket receives nothing until it is bound. Bound to every Ethertype, it gets each packet before IP does. */
  struct sockaddr_ll everything = {.sll_family = AF_PACKET, .sll_protocol = htons(EVERY_ETHERTYPE)};
  int fd = socket(AF_PACKET, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
  bool failed = fd < 0 || setsockopt(fd, SOL_SOCKET, SO_ATTACH_FILTER, &filter, sizeof filter) ||
                set_option(fd, SOL_PACKET, PACKET_VNET_HDR, 1) ||
                set_option(fd, SOL_PACKET, PACKET_IGNORE_OUTGOING, 1) ||
                bind(fd, (struct sockaddr *)&everything, sizeof everything);
  if (failed) return throw_errno(env, "open a packet socket", fd);
  size_buffers(fd);
  return int_result(env, fd);
}

/* The user at the other end of a Unix socket. */
FUNCTION(peerUser) {
  int fd = int_argument(call, 0);
  if (call->failed) return NULL;

  struct ucred peer;
  socklen_t size = sizeof peer;
  if (getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &size)) return throw_errno(env, "identify a socket's peer", -1);
  return int_result(env, (int32_t)peer.uid);
}

/* `groups` is the bit mask of the multicast groups to join. */
FUNCTION(openNetlink) {
  int protocol = int_argument(call, 0);
  struct sockaddr_nl own = {.nl_family = AF_NETLINK, .nl_groups = int_argument(call, 1)};
  if (call->failed) return NULL;

  int fd = socket(AF_NETLINK, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC, protocol);
  if (fd < 0 || bind(fd, (struct sockaddr *)&own, sizeof own)) return throw_errno(env, "open a netlink socket", fd);
  size_buffers(fd);
  return int_result(env, fd);
}

/* Connecting a UDP socket looks the route up, and sends nothing. An empty name stands for any device. */
FUNCTION(lookUpRoute) {
  Bytes remote = bytes_argument(call, 0), local = bytes_argument(call, 1);
  int mark = int_argument(call, 2);
  char device[IF_NAMESIZE];
  string_argument(call, 3, device, sizeof device);
  if (call->failed) return NULL;
  if ((remote.length != 4 && remote.length != 16) || local.length != remote.length) {
    errno = EINVAL;
    return throw_errno(env, "look up a route", -1);
  }

  int version = remote.length == 4 ? 4 : 6, mtu = 0;
  int fd = new_socket(version, SOCK_DGRAM, 0, mark);
  Address from, to;
  pack_address(&from, version, local.data, 0);
  socklen_t size = pack_address(&to, version, remote.data, 9), mtu_size = sizeof mtu;
  /* A temporary address is replaced every day, and the peer would not know the next. */
  if (fd >= 0 && version == 6) set_option(fd, IPPROTO_IPV6, IPV6_ADDR_PREFERENCES, IPV6_PREFER_SRC_PUBLIC);
  if (fd < 0 || (*device && bind_to_device(fd, device)) || bind(fd, &from.any, size) || connect(fd, &to.any, size) ||
      getsockname(fd, &from.any, &size) ||
      (version == 4 ? getsockopt(fd, IPPROTO_IP, IP_MTU, &mtu, &mtu_size)
                    : getsockopt(fd, IPPROTO_IPV6, IPV6_MTU, &mtu, &mtu_size)))
    return throw_errno(env, "look up a route", fd);
  close(fd);
  unpack_address(&from, local.data);
  return int_result(env, mtu);
}
