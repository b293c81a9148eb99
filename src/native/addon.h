/* What the addon's files share: argument access, errors, and the layout of a batch. */
#pragma once

#define _GNU_SOURCE
#define NAPI_VERSION 8
#include <errno.h>
#include <node_api.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define MAX_ARGUMENTS 10
#define MAX_BATCH_PACKETS 256
#define MAX_BLOCK_BYTES (1 << 17)

/* What the bindings to compression libraries return in place of a length. codec/coder.ts has the same. */
enum { DOES_NOT_FIT = -1, MALFORMED = -2 };

/* One packet of a batch. io/batch.ts mirrors this layout. */
typedef struct {
  int32_t start; /* where the packet lies in the batch's bytes */
  int32_t length;
  int32_t error; /* after sending or writing: 0, or an errno */
  int32_t port;
  int32_t traffic_class;
  int32_t seconds, nanoseconds; /* when the kernel received it */
  uint32_t overflows;           /* how many packets the socket has dropped so far */
  uint8_t remote[16], local[16];
  int32_t segment_bytes; /* after receiving: the size of the datagrams that GRO has joined in it, or 0 */
} Slot;

typedef struct {
  uint8_t *data;
  size_t length;
} Bytes;

typedef struct {
  Bytes bytes;
  Slot *slots;
  int count;
} Batch;

/* A call from JavaScript. A bad argument throws and sets `failed`: check it before using any. */
typedef struct {
  napi_env env;
  napi_value arguments[MAX_ARGUMENTS];
  bool failed;
} Call;

/* A kind of object that JavaScript holds by a handle, and what frees one when its handle is collected. */
typedef struct {
  napi_type_tag tag;
  size_t bytes; /* roughly its memory; unless the garbage collector is told, discarded handles pile up */
  void (*release)(void *data);
} Kind;

int32_t int_argument(Call *call, int index);
bool bool_argument(Call *call, int index);
void string_argument(Call *call, int index, char *text, size_t size);
Bytes bytes_argument(Call *call, int index);
/* Three arguments: bytes, start, end. */
Bytes range_argument(Call *call, int index);
/* Three arguments: bytes, slots, count. Every slot is checked to lie within the bytes. */
Batch batch_argument(Call *call, int index);
void *handle_argument(Call *call, int index, const Kind *kind);

napi_value int_result(napi_env env, int32_t value);
napi_value handle_result(napi_env env, void *data, const Kind *kind);
/* Throws an Error like Node's own, with errno's name as its `code`. Closes `fd` unless it is -1. */
napi_value throw_errno(napi_env env, const char *action, int fd);

typedef struct Function {
  const char *name;
  napi_value (*body)(napi_env env, Call *call);
  struct Function *next;
} Function;

void add_function(Function *function);

/* Starts the definition of a function that JavaScript calls by this name. It is listed when the addon is loaded. */
#define FUNCTION(name)                                                                       \
  static napi_value call_##name(napi_env env, Call *call);                                   \
  static Function entry_##name = {#name, call_##name, NULL};                                 \
  __attribute__((constructor)) static void add_##name(void) { add_function(&entry_##name); } \
  static napi_value call_##name(__attribute__((unused)) napi_env env, __attribute__((unused)) Call *call)
