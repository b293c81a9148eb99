/* A lock on a file, which the kernel lifts when its process ends. */
#include "addon.h"

#include <sys/file.h>

/* Takes the lock if it is free. A file system that has no locks refuses for another reason. */
FUNCTION(isLockedByAnother) {
  int fd = int_argument(call, 0);
  if (call->failed) return NULL;

  return int_result(env, flock(fd, LOCK_EX | LOCK_NB) && errno == EWOULDBLOCK);
}
