/* What a thread's event loop waits on: descriptors, and the clocks. */
#include "addon.h"

#include <poll.h>
#include <time.h>
#include <uv.h>

#define MAX_POLLED 16

/* Freed when both libuv and JavaScript have let go of it. */
typedef struct {
  uv_poll_t poll;
  napi_env env;
  napi_ref callback;
  int owners;
} Watch;

static void release(void *watch) {
  if (--((Watch *)watch)->owners == 0) free(watch);
}

static const Kind WATCH = {{0x6970636f6d70, 1}, sizeof(Watch), release};

static void on_closed(uv_handle_t *handle) { release(handle); }

static void stop(void *data) {
  Watch *watch = data;
  napi_delete_reference(watch->env, watch->callback);
  uv_close((uv_handle_t *)&watch->poll, on_closed);
}

/*
 * A plain call, without the scope that Node's own callbacks get, which is slow when the caches are cold.
 * So what the callback leaves to a promise runs a moment later, when the loop ends its turn.
 */
static void on_ready(uv_poll_t *poll, int status, int events) {
  (void)events;
  Watch *watch = (Watch *)poll;
  napi_env env = watch->env;
  /* libuv stops watching at an error, but a socket's pending ICMP error is routine. */
  if (status < 0) uv_poll_start(poll, UV_READABLE, on_ready);

  napi_handle_scope scope;
  napi_value callback, failed, exception;
  napi_open_handle_scope(env, &scope);
  napi_get_reference_value(env, watch->callback, &callback);
  napi_get_boolean(env, status < 0, &failed);
  if (napi_call_function(env, callback, callback, 1, &failed, NULL) == napi_pending_exception) {
    napi_get_and_clear_last_exception(env, &exception);
    napi_fatal_exception(env, exception);
  }
  napi_close_handle_scope(env, scope);
}

FUNCTION(watch) {
  int fd = int_argument(call, 0);
  if (call->failed) return NULL;

  uv_loop_t *loop;
  napi_get_uv_event_loop(env, &loop);
  Watch *watch = calloc(1, sizeof *watch);
  int status = watch ? uv_poll_init(loop, &watch->poll, fd) : UV_ENOMEM;
  if (status < 0) {
    free(watch);
    errno = -status;
    return throw_errno(env, "watch a descriptor", -1);
  }
  watch->env = env;
  watch->owners = 2;
  napi_create_reference(env, call->arguments[1], 1, &watch->callback);
  napi_add_env_cleanup_hook(env, stop, watch);
  uv_poll_start(&watch->poll, UV_READABLE, on_ready);
  return handle_result(env, watch, &WATCH);
}

FUNCTION(unwatch) {
  Watch *watch = handle_argument(call, 0, &WATCH);
  if (call->failed || uv_is_closing((uv_handle_t *)&watch->poll)) return NULL;
  napi_remove_env_cleanup_hook(env, stop, watch);
  stop(watch);
  return NULL;
}

/* Returns a bit for each descriptor that has something to read now. */
FUNCTION(readable) {
  Bytes descriptors = bytes_argument(call, 0);
  if (call->failed) return NULL;

  struct pollfd polled[MAX_POLLED];
  int count = 0, mask = 0;
  for (; count < MAX_POLLED && (count + 1) * sizeof(int) <= descriptors.length; count++) {
    polled[count] = (struct pollfd){.events = POLLIN};
    memcpy(&polled[count].fd, descriptors.data + count * sizeof(int), sizeof(int));
  }
  poll(polled, count, 0);
  for (int i = 0; i < count; i++) mask |= polled[i].revents & POLLIN ? 1 << i : 0;
  return int_result(env, mask);
}

/* Writes the monotonic clock, in milliseconds, as a double. */
FUNCTION(readClock) {
  Bytes target = bytes_argument(call, 0);
  if (call->failed || target.length < sizeof(double)) return NULL;
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  memcpy(target.data, &(double){now.tv_sec * 1e3 + now.tv_nsec / 1e6}, sizeof(double));
  return NULL;
}

/* Node's own exit joins the thread pool, where a look-up may be waiting for a silent name server. */
FUNCTION(exitNow) {
  _Exit(int_argument(call, 0));
}
