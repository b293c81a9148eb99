/* The module's entry point, and checked conversion of values between JavaScript and C. */
#include "addon.h"

#include <arpa/inet.h>
#include <malloc.h>
#include <stdio.h>
#include <unistd.h>
#include <uv.h>

static void throw_bad_argument(Call *call, int index, const char *expected) {
  char message[96];
  snprintf(message, sizeof message, "argument %d: expected %s", index + 1, expected);
  if (!call->failed) napi_throw_type_error(call->env, NULL, message);
  call->failed = true;
}

int32_t int_argument(Call *call, int index) {
  int32_t value = 0;
  if (napi_get_value_int32(call->env, call->arguments[index], &value)) throw_bad_argument(call, index, "a number");
  return value;
}

bool bool_argument(Call *call, int index) {
  bool value = false;
  if (napi_get_value_bool(call->env, call->arguments[index], &value)) throw_bad_argument(call, index, "a boolean");
  return value;
}

void string_argument(Call *call, int index, char *text, size_t size) {
  size_t length = 0;
  if (napi_get_value_string_utf8(call->env, call->arguments[index], NULL, 0, &length) || length >= size)
    throw_bad_argument(call, index, "a string that fits");
  else
    napi_get_value_string_utf8(call->env, call->arguments[index], text, size, NULL);
}

Bytes bytes_argument(Call *call, int index) {
  static uint8_t nothing; /* an empty array has no address, and zlib refuses NULL */
  void *data = NULL;
  size_t length = 0;
  if (napi_get_buffer_info(call->env, call->arguments[index], &data, &length))
    throw_bad_argument(call, index, "a typed array");
  return (Bytes){data ? data : &nothing, length};
}

static bool in_bounds(Bytes bytes, int64_t start, int64_t end) {
  return 0 <= start && start <= end && (uint64_t)end <= bytes.length;
}

Bytes range_argument(Call *call, int index) {
  Bytes bytes = bytes_argument(call, index);
  int32_t start = int_argument(call, index + 1), end = int_argument(call, index + 2);
  if (in_bounds(bytes, start, end)) return (Bytes){bytes.data + start, end - start};
  throw_bad_argument(call, index + 1, "a range within the array");
  return bytes;
}

Batch batch_argument(Call *call, int index) {
  Bytes bytes = bytes_argument(call, index), table = bytes_argument(call, index + 1);
  int count = int_argument(call, index + 2);
  bool valid = count >= 0 && count <= MAX_BATCH_PACKETS && count * sizeof(Slot) <= table.length &&
               (uintptr_t)table.data % _Alignof(Slot) == 0;
  Slot *slots = valid ? (Slot *)table.data : NULL;
  for (int i = 0; valid && i < count; i++)
    valid = in_bounds(bytes, slots[i].start, (int64_t)slots[i].start + slots[i].length);
  if (!valid) throw_bad_argument(call, index + 1, "slots within the batch");
  return (Batch){bytes, slots, count};
}

void *handle_argument(Call *call, int index, const Kind *kind) {
  void *data = NULL;
  bool tagged = false;
  if (napi_get_value_external(call->env, call->arguments[index], &data) ||
      napi_check_object_type_tag(call->env, call->arguments[index], &kind->tag, &tagged) || !tagged)
    throw_bad_argument(call, index, "a handle of the right kind");
  return data;
}

napi_value int_result(napi_env env, int32_t value) {
  napi_value result = NULL;
  napi_create_int32(env, value, &result);
  return result;
}

static void on_collected(napi_env env, void *data, void *hint) {
  const Kind *kind = hint;
  kind->release(data);
  napi_adjust_external_memory(env, -(int64_t)kind->bytes, &(int64_t){0});
}

napi_value handle_result(napi_env env, void *data, const Kind *kind) {
  napi_value result = NULL;
  napi_create_external(env, data, on_collected, (void *)kind, &result);
  napi_type_tag_object(env, result, &kind->tag);
  napi_adjust_external_memory(env, kind->bytes, &(int64_t){0});
  return result;
}

napi_value throw_errno(napi_env env, const char *action, int fd) {
  char code[32], message[256];
  uv_err_name_r(-errno, code, sizeof code);
  snprintf(message, sizeof message, "%s: %s", action, strerror(errno));
  if (fd >= 0) close(fd);
  napi_throw_error(env, code, message);
  return NULL;
}

static Function *functions;

void add_function(Function *function) {
  function->next = functions;
  functions = function;
}

static napi_value dispatch(napi_env env, napi_callback_info info) {
  Call call = {.env = env};
  size_t count = MAX_ARGUMENTS;
  void *function;
  napi_get_cb_info(env, info, &count, call.arguments, NULL, &function);
  return ((Function *)function)->body(env, &call);
}

NAPI_MODULE_INIT() {
  for (Function *each = functions; each; each = each->next) {
    napi_value value;
    napi_create_function(env, each->name, NAPI_AUTO_LENGTH, dispatch, each, &value);
    napi_set_named_property(env, exports, each->name, value);
  }
  return exports;
}

/* JavaScript can call memcpy only through a new array for each range. */
FUNCTION(copyBytes) {
  Bytes source = range_argument(call, 0), target = range_argument(call, 3);
  if (!call->failed) memmove(target.data, source.data, source.length < target.length ? source.length : target.length);
  return NULL;
}

/* glibc keeps what a thread has freed, also after the thread ends. musl returns it unasked. */
FUNCTION(releaseFreeMemory) {
#ifdef __GLIBC__
  malloc_trim(0);
#endif
  return NULL;
}

/* The ones' complement sum of 16-bit words (RFC 1071), eight bytes at a time, which JavaScript cannot do. */
FUNCTION(sumWords) {
  Bytes data = range_argument(call, 0);
  if (call->failed) return NULL;

  uint64_t total = 0, carries = 0, word;
  size_t at = 0;
#pragma GCC unroll 4
  for (; at + sizeof word <= data.length; at += sizeof word) {
    memcpy(&word, data.data + at, sizeof word);
    carries += __builtin_add_overflow(total, word, &total);
  }
  word = 0;
  memcpy(&word, data.data + at, data.length - at);
  total = (total >> 32) + (uint32_t)total + (word >> 32) + (uint32_t)word + carries;
  while (total >> 16) total = (total >> 16) + (total & 0xffff);
  return int_result(env, ntohs(total));
}
