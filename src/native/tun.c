/* The TUN device. Every packet read or written starts with a virtio header. */
#include "addon.h"

#include <fcntl.h>
#include <linux/if_tun.h>
#include <net/if.h>
#include <sys/ioctl.h>
#include <unistd.h>

#define MAX_READ_BYTES (10 + 40 + 65535) /* virtio header, IPv6 header, payload */

FUNCTION(openTun) {
  struct ifreq request = {.ifr_flags = IFF_TUN | IFF_NO_PI | IFF_VNET_HDR};
  string_argument(call, 0, request.ifr_name, IFNAMSIZ);
  request.ifr_flags |= int_argument(call, 1) > 1 ? IFF_MULTI_QUEUE : 0;
  request.ifr_flags |= bool_argument(call, 2) ? IFF_TUN_EXCL : 0;
  if (call->failed) return NULL;

  int fd = open("/dev/net/tun", O_RDWR | O_NONBLOCK | O_CLOEXEC);
  if (fd < 0) return throw_errno(env, "open /dev/net/tun", -1);
  if (ioctl(fd, TUNSETIFF, &request)) return throw_errno(env, "create a TUN device", fd);
  return int_result(env, fd);
}

/* Returns 0 if the kernel refuses. */
FUNCTION(enableTunOffloads) {
  int fd = int_argument(call, 0);
  int offloads = TUN_F_CSUM | TUN_F_TSO4 | TUN_F_TSO6 | TUN_F_TSO_ECN;
  return call->failed ? NULL : int_result(env, ioctl(fd, TUNSETOFFLOAD, offloads) == 0);
}

FUNCTION(detachTunQueue) {
  int fd = int_argument(call, 0);
  if (call->failed) return NULL;
  struct ifreq request = {.ifr_flags = IFF_DETACH_QUEUE};
  return ioctl(fd, TUNSETQUEUE, &request) ? throw_errno(env, "detach a TUN queue", -1) : NULL;
}

/* Packs packets end to end into the given range, for as long as the largest would still fit. */
FUNCTION(readPackets) {
  int fd = int_argument(call, 0);
  Batch batch = batch_argument(call, 1);
  Bytes room = range_argument(call, 4);
  if (call->failed) return NULL;

  int count = 0;
  for (size_t used = 0; count < batch.count && used + MAX_READ_BYTES <= room.length; count++) {
    ssize_t length = read(fd, room.data + used, MAX_READ_BYTES);
    if (length < 0 && count == 0 && errno != EAGAIN && errno != EINTR)
      return throw_errno(env, "read the TUN device", -1);
    if (length <= 0) break;
    batch.slots[count].start = room.data + used - batch.bytes.data;
    batch.slots[count].length = length;
    used += length;
  }
  return int_result(env, count);
}

FUNCTION(writePackets) {
  int fd = int_argument(call, 0);
  Batch batch = batch_argument(call, 1);
  if (call->failed) return NULL;

  for (Slot *slot = batch.slots; slot < batch.slots + batch.count; slot++)
    slot->error = write(fd, batch.bytes.data + slot->start, slot->length) < 0 ? errno : 0;
  return NULL;
}
