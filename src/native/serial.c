/* Serial lines and ptys: raw, 8N1, at any speed that the driver can do. */
#include "addon.h"

#include <asm/ioctls.h>
#include <asm/termbits.h>
#include <fcntl.h>
#include <limits.h>
#include <sys/file.h>
#include <sys/ioctl.h>

#ifndef TCGETS2 /* on PowerPC the plain structure already has the speeds */
#define termios2 termios
#define TCGETS2 TCGETS
#define TCSETS2 TCSETS
#endif

FUNCTION(openSerial) {
  char path[PATH_MAX];
  string_argument(call, 0, path, sizeof path);
  int speed = int_argument(call, 1);
  bool hardware_flow = bool_argument(call, 2), software_flow = bool_argument(call, 3);
  if (call->failed) return NULL;

  int fd = open(path, O_RDWR | O_NOCTTY | O_NONBLOCK | O_CLOEXEC);
  if (fd < 0) return throw_errno(env, "open", -1);
  struct termios2 line;
  if (ioctl(fd, TCGETS2, &line)) return throw_errno(env, "read the line's settings", fd);
  if (flock(fd, LOCK_EX | LOCK_NB)) return throw_errno(env, "lock", fd);
  line.c_iflag = IGNBRK | IGNPAR | (software_flow ? IXON | IXOFF : 0);
  line.c_oflag = line.c_lflag = 0;
  line.c_cflag = BOTHER | CS8 | CREAD | CLOCAL | HUPCL | (hardware_flow ? CRTSCTS : 0);
  line.c_ispeed = line.c_ospeed = speed;
  line.c_cc[VMIN] = 1;
  line.c_cc[VTIME] = 0;
  line.c_cc[VSTART] = 0x11;
  line.c_cc[VSTOP] = 0x13;
  if (ioctl(fd, TCSETS2, &line)) return throw_errno(env, "set the line up", fd);
  ioctl(fd, TCFLSH, TCIFLUSH); /* what came before belongs to an earlier link */
  return int_result(env, fd);
}

FUNCTION(sendBacklog) {
  int fd = int_argument(call, 0), bytes = 0;
  if (call->failed) return NULL;
  return int_result(env, ioctl(fd, TIOCOUTQ, &bytes) ? 0 : bytes);
}

/* Discards what flow control is holding back, and forgets any XOFF. */
FUNCTION(clearSerialOutput) {
  int fd = int_argument(call, 0);
  if (call->failed) return NULL;
  ioctl(fd, TCFLSH, TCOFLUSH);
  ioctl(fd, TCXONC, TCOOFF);
  ioctl(fd, TCXONC, TCOON);
  return NULL;
}
