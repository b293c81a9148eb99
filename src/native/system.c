/* What Node cannot do for a service: write to a Unix datagram socket, and ask the C library for the local time. */
#include "addon.h"

#include <stddef.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <sys/un.h>
#include <time.h>
#include <unistd.h>

#define DAY_SECONDS 86400
#define SEND_WAIT_SECONDS 5

/* A path that starts with "@" is abstract. It waits for room, since at boot many services write to systemd at once. */
FUNCTION(sendUnixDatagram) {
  struct sockaddr_un to = {.sun_family = AF_UNIX};
  string_argument(call, 0, to.sun_path, sizeof to.sun_path);
  Bytes message = bytes_argument(call, 1);
  if (call->failed) return NULL;

  socklen_t size = offsetof(struct sockaddr_un, sun_path) + strlen(to.sun_path);
  if (to.sun_path[0] == '@') to.sun_path[0] = 0;
  struct timeval wait = {.tv_sec = SEND_WAIT_SECONDS};
  int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
  if (fd < 0 || setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &wait, sizeof wait) ||
      sendto(fd, message.data, message.length, MSG_NOSIGNAL, (struct sockaddr *)&to, size) < 0)
    return throw_errno(env, "write to a Unix socket", fd);
  close(fd);
  return NULL;
}

/* The seconds by which local time is ahead of UTC, at the start of a day that is counted from 1970. */
FUNCTION(localOffset) {
  time_t time = (time_t)int_argument(call, 0) * DAY_SECONDS;
  if (call->failed) return NULL;

  struct tm local;
  tzset();
  return localtime_r(&time, &local) ? int_result(env, local.tm_gmtoff) : throw_errno(env, "read the local time", -1);
}
