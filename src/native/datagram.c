/* Sending and receiving batches of datagrams, one system call a batch. */
#include "address.h"

#include <pthread.h>
#include <time.h>

#include <linux/errqueue.h>

#define MAX_RECEIVE_PACKETS 64
#define MAX_SEND_TRIES 32
#define MAX_SEGMENTS 64
#define MAX_SEGMENTED_BYTES (65535 - 48)
#define IPV6_HEADER_BYTES 40
#define HEADROOM_BYTES 1024 /* before each received payload, for the IPv6 headers that the kernel strips */

typedef union {
  size_t alignment;
  uint8_t bytes[HEADROOM_BYTES - IPV6_HEADER_BYTES];
} ReceiveControl;

typedef union {
  size_t alignment;
  uint8_t bytes[CMSG_SPACE(sizeof(int)) + CMSG_SPACE(sizeof(struct in6_pktinfo)) + CMSG_SPACE(sizeof(uint16_t))];
} SendControl;

#define EACH_CONTROL(control, message) \
  for (struct cmsghdr *control = CMSG_FIRSTHDR(message); control; control = CMSG_NXTHDR(message, control))

static bool is(const struct cmsghdr *control, int level, int type) {
  return control->cmsg_level == level && control->cmsg_type == type;
}

static void add_control(struct msghdr *message, int level, int type, const void *data, size_t size) {
  struct cmsghdr *control = (struct cmsghdr *)((uint8_t *)message->msg_control + message->msg_controllen);
  *control = (struct cmsghdr){.cmsg_len = CMSG_LEN(size), .cmsg_level = level, .cmsg_type = type};
  memcpy(CMSG_DATA(control), data, size);
  message->msg_controllen += CMSG_SPACE(size);
}

/* The source may choose the route. An index of 0 stands for any device. */
static void add_source(struct msghdr *message, int version, const uint8_t *address, int index) {
  if (version == 4) {
    struct in_pktinfo source = {.ipi_ifindex = index};
    memcpy(&source.ipi_spec_dst, address, 4);
    add_control(message, IPPROTO_IP, IP_PKTINFO, &source, sizeof source);
  } else {
    struct in6_pktinfo source = {.ipi6_ifindex = index};
    memcpy(&source.ipi6_addr, address, 16);
    add_control(message, IPPROTO_IPV6, IPV6_PKTINFO, &source, sizeof source);
  }
}

/*
 * A UDP socket reports an ICMP error by refusing the next datagram, whichever peer that is for. Such errors
 * come in bursts, so the datagram may need many tries. No ICMP error gives one of these three codes.
 */
static bool may_be_icmp_error(const Slot *refused) {
  return refused->port != 0 && errno != EAGAIN && errno != ENOBUFS && errno != EPERM;
}

/* How many datagrams from `first` on can leave as one: those to one place, of one size but for a shorter last. */
static int count_segments(const Slot *first, const Slot *end, size_t address_bytes) {
  const Slot *next = first + 1;
  for (int bytes = first->length; next < end && next - first < MAX_SEGMENTS; bytes += next++->length) {
    bool fits = next[-1].length == first->length && next->length <= first->length && next->length > 0 &&
                next->start == first->start + bytes && bytes + next->length <= MAX_SEGMENTED_BYTES;
    if (!fits || next->port != first->port || next->traffic_class != first->traffic_class ||
        memcmp(next->remote, first->remote, address_bytes) || memcmp(next->local, first->local, address_bytes))
      break;
  }
  return next - first;
}

static int set_df_mode(int fd, int mode) { return setsockopt(fd, IPPROTO_IP, IP_MTU_DISCOVER, &mode, sizeof mode); }

/*
 * A slot with a port is a UDP payload; one without is for a raw socket. With `segments`, it uses UDP's GSO.
 * `forces_df` says that the socket is in the mode IP_PMTUDISC_DO.
 */
static void send_batch(int fd, int version, Batch batch, bool segments, bool forces_df) {
  struct mmsghdr messages[batch.count];
  struct iovec vectors[batch.count];
  Address addresses[batch.count];
  SendControl controls[batch.count];
  Batch runs[batch.count]; /* the slots of each message */
  int count = 0;
  for (Slot *slot = batch.slots, *end = slot + batch.count; slot < end; slot += runs[count++].count) {
    runs[count] = (Batch){batch.bytes, slot, segments ? count_segments(slot, end, version == 4 ? 4 : 16) : 1};
    const Slot *last = slot + runs[count].count - 1;
    vectors[count] = (struct iovec){batch.bytes.data + slot->start, last->start + last->length - slot->start};
    struct msghdr *message = &messages[count].msg_hdr;
    *message = (struct msghdr){
        .msg_name = &addresses[count],
        .msg_namelen = pack_address(&addresses[count], version, slot->remote, slot->port),
        .msg_iov = &vectors[count],
        .msg_iovlen = 1,
        .msg_control = &controls[count],
    };
    add_source(message, version, slot->local, 0);
    /* For UDP the kernel writes the header, so it needs the class too. */
    if (slot->port && version == 4) add_control(message, IPPROTO_IP, IP_TOS, &slot->traffic_class, sizeof(int));
    if (slot->port && version != 4) add_control(message, IPPROTO_IPV6, IPV6_TCLASS, &slot->traffic_class, sizeof(int));
    if (last > slot) add_control(message, IPPROTO_UDP, UDP_SEGMENT, &(uint16_t){slot->length}, sizeof(uint16_t));
  }

  for (int i = 0; i < batch.count; i++) batch.slots[i].error = 0;
  for (int next = 0, tries = 0; next < count;) {
    int sent = sendmmsg(fd, messages + next, count - next, 0);
    Batch run = runs[next];
    if (sent > 0) {
      next += sent;
    } else if (segments && may_be_icmp_error(run.slots)) {
      /* The kernel also refuses what it would have to fragment, and to segment for some devices. */
      if (forces_df) set_df_mode(fd, IP_PMTUDISC_WANT);
      send_batch(fd, version, runs[next++], false, false);
      if (forces_df) set_df_mode(fd, IP_PMTUDISC_DO);
    } else if (may_be_icmp_error(run.slots) && ++tries < MAX_SEND_TRIES) {
      continue;
    } else {
      for (int i = 0; i < run.count; i++) run.slots[i].error = errno;
      next++;
    }
    tries = 0;
  }
}

/*
 * For UDP over IPv4, DF is a setting of the socket, so threads that share it must take turns.
 * With DF or without, the kernel fragments what exceeds the path MTU that it knows.
 * IP_PMTUDISC_WANT would take a run of segments for one such datagram, and clear DF in them all.
 */
FUNCTION(sendPackets) {
  static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
  int fd = int_argument(call, 0), version = int_argument(call, 1);
  Batch batch = batch_argument(call, 2);
  bool df = bool_argument(call, 5), segments = bool_argument(call, 6);
  int mode = !df ? IP_PMTUDISC_DONT : segments ? IP_PMTUDISC_DO : IP_PMTUDISC_WANT;
  if (call->failed || batch.count == 0) return NULL;

  bool sets_df = version == 4 && batch.slots[0].port != 0;
  if (sets_df) pthread_mutex_lock(&lock);
  if (sets_df && set_df_mode(fd, mode)) throw_errno(env, "set DF", -1);
  else send_batch(fd, version, batch, segments, sets_df && mode == IP_PMTUDISC_DO);
  if (sets_df) pthread_mutex_unlock(&lock);
  return NULL;
}

/* Sends one UDP datagram from that address and by the device with that index. The socket stays bound to neither. */
FUNCTION(sendByDevice) {
  int fd = int_argument(call, 0), index = int_argument(call, 1), port = int_argument(call, 4);
  Bytes local = bytes_argument(call, 2), remote = bytes_argument(call, 3), payload = bytes_argument(call, 5);
  if (call->failed) return NULL;
  if ((remote.length != 4 && remote.length != 16) || local.length != remote.length) {
    errno = EINVAL;
    return throw_errno(env, "send a datagram", -1);
  }

  int version = remote.length == 4 ? 4 : 6;
  Address to;
  SendControl control = {0};
  struct msghdr message = {.msg_name = &to,
                           .msg_namelen = pack_address(&to, version, remote.data, port),
                           .msg_iov = &(struct iovec){payload.data, payload.length},
                           .msg_iovlen = 1,
                           .msg_control = &control};
  add_source(&message, version, local.data, index);
  return sendmsg(fd, &message, 0) < 0 ? throw_errno(env, "send a datagram", -1) : NULL;
}

static int extension_type(const struct cmsghdr *control) {
  if (is(control, IPPROTO_IPV6, IPV6_HOPOPTS)) return IPPROTO_HOPOPTS;
  if (is(control, IPPROTO_IPV6, IPV6_DSTOPTS)) return IPPROTO_DSTOPTS;
  return is(control, IPPROTO_IPV6, IPV6_RTHDR) ? IPPROTO_ROUTING : -1;
}

/*
 * A raw IPv6 socket yields the payload alone, and the headers as control messages. This puts them back
 * in front, so that both IP versions arrive as whole packets. They fit, since the headroom is no
 * smaller than the control buffer and a fixed header together.
 */
static void restore_ipv6_headers(struct msghdr *message, int protocol, uint8_t *bytes, Slot *slot) {
  size_t extension_bytes = 0;
  EACH_CONTROL(control, message) {
    if (extension_type(control) >= 0) extension_bytes += control->cmsg_len - CMSG_LEN(0);
  }
  size_t payload_bytes = extension_bytes + slot->length;
  slot->start -= IPV6_HEADER_BYTES + extension_bytes;
  slot->length = message->msg_flags & MSG_CTRUNC ? 0 : IPV6_HEADER_BYTES + payload_bytes;

  uint8_t *header = bytes + slot->start, *next_header = header + 6, *end = header + IPV6_HEADER_BYTES;
  memset(header, 0, IPV6_HEADER_BYTES);
  EACH_CONTROL(control, message) {
    const uint8_t *data = CMSG_DATA(control);
    if (is(control, IPPROTO_IPV6, IPV6_FLOWINFO)) memcpy(header, data, 4);
    if (is(control, IPPROTO_IPV6, IPV6_HOPLIMIT)) header[7] = *(const int *)data;
    if (is(control, IPPROTO_IPV6, IPV6_PKTINFO)) memcpy(header + 24, data, 16);
    if (extension_type(control) < 0) continue;
    *next_header = extension_type(control);
    next_header = end;
    end = mempcpy(end, data, control->cmsg_len - CMSG_LEN(0));
  }
  *next_header = protocol;
  header[0] |= 0x60;
  header[4] = payload_bytes >> 8;
  header[5] = payload_bytes;
  memcpy(header + 8, slot->remote, 16);
}

static void read_controls(struct msghdr *message, Slot *slot) {
  EACH_CONTROL(control, message) {
    const uint8_t *data = CMSG_DATA(control);
    if (is(control, IPPROTO_IP, IP_TOS)) slot->traffic_class = *data;
    if (is(control, IPPROTO_IPV6, IPV6_TCLASS)) slot->traffic_class = *(const int *)data;
    if (is(control, IPPROTO_IP, IP_PKTINFO)) memcpy(slot->local, &((const struct in_pktinfo *)data)->ipi_spec_dst, 4);
    if (is(control, IPPROTO_IPV6, IPV6_PKTINFO)) memcpy(slot->local, data, 16);
    if (is(control, IPPROTO_UDP, UDP_GRO)) slot->segment_bytes = *(const int *)data;
    if (is(control, SOL_SOCKET, SO_RXQ_OVFL)) slot->overflows = *(const uint32_t *)data;
    if (is(control, SOL_SOCKET, SO_TIMESTAMPNS)) {
      slot->seconds = ((const struct timespec *)data)->tv_sec;
      slot->nanoseconds = ((const struct timespec *)data)->tv_nsec;
    }
  }
}

/* Gives each packet an equal share of the range. The last argument is a raw IPv6 socket's protocol, or 0. */
FUNCTION(receivePackets) {
  int fd = int_argument(call, 0);
  Batch batch = batch_argument(call, 1);
  Bytes room = range_argument(call, 4);
  int ipv6_protocol = int_argument(call, 7);
  if (call->failed) return NULL;
  size_t share = batch.count ? room.length / batch.count : 0;
  if (share <= HEADROOM_BYTES || batch.count > MAX_RECEIVE_PACKETS) {
    errno = EINVAL;
    return throw_errno(env, "receive packets", -1);
  }

  struct mmsghdr messages[MAX_RECEIVE_PACKETS];
  struct iovec vectors[MAX_RECEIVE_PACKETS];
  Address addresses[MAX_RECEIVE_PACKETS];
  ReceiveControl controls[MAX_RECEIVE_PACKETS];
  for (int i = 0; i < batch.count; i++) {
    vectors[i] = (struct iovec){room.data + i * share + HEADROOM_BYTES, share - HEADROOM_BYTES};
    addresses[i] = (Address){0};
    messages[i].msg_hdr = (struct msghdr){
        .msg_name = &addresses[i],
        .msg_namelen = sizeof addresses[i],
        .msg_iov = &vectors[i],
        .msg_iovlen = 1,
        .msg_control = &controls[i],
        .msg_controllen = sizeof controls[i],
    };
  }

  /* A failure is an ICMP error, which takeError reads, or an empty socket. */
  int count = recvmmsg(fd, messages, batch.count, 0, NULL);
  for (int i = 0; i < count; i++) {
    Slot *slot = &batch.slots[i];
    *slot = (Slot){.start = (uint8_t *)vectors[i].iov_base - batch.bytes.data, .length = messages[i].msg_len};
    slot->port = unpack_address(&addresses[i], slot->remote);
    read_controls(&messages[i].msg_hdr, slot);
    if (ipv6_protocol) restore_ipv6_headers(&messages[i].msg_hdr, ipv6_protocol, batch.bytes.data, slot);
  }
  return int_result(env, count < 0 ? 0 : count);
}

/* Takes one entry from the error queue: returns its errno or 0, and writes the packet's destination. */
FUNCTION(takeError) {
  int fd = int_argument(call, 0);
  Bytes destination = bytes_argument(call, 1);
  if (call->failed) return NULL;

  Address address = {0};
  ReceiveControl controls;
  struct msghdr message = {.msg_name = &address,
                           .msg_namelen = sizeof address,
                           .msg_control = &controls,
                           .msg_controllen = sizeof controls};
  if (recvmsg(fd, &message, MSG_ERRQUEUE) < 0) {
    /* An error that found the buffer full is pending but not queued, and poll() reports it until it is read. */
    int pending;
    getsockopt(fd, SOL_SOCKET, SO_ERROR, &pending, &(socklen_t){sizeof pending});
    return int_result(env, 0);
  }
  uint8_t bytes[16] = {0};
  unpack_address(&address, bytes);
  memcpy(destination.data, bytes, destination.length < 16 ? destination.length : 16);
  EACH_CONTROL(control, &message) {
    if (is(control, IPPROTO_IP, IP_RECVERR) || is(control, IPPROTO_IPV6, IPV6_RECVERR))
      return int_result(env, ((const struct sock_extended_err *)CMSG_DATA(control))->ee_errno);
  }
  return int_result(env, EIO);
}
