/* Reusable, synchronous raw DEFLATE streams, on the zlib that Node itself exports. */
#include "addon.h"

#include <zlib.h>

#define POOL_BYTES (1 << 20) /* two of the largest streams */

/*
 * With a dictionary, `primed` has indexed it once, and `stream` starts each packet as a copy of that.
 * Both live in a pool, so that a copy always lands on the same warm memory.
 */
typedef struct {
  z_stream stream, primed;
  size_t used, used_by_primed;
  _Alignas(64) uint8_t pool[POOL_BYTES];
} Deflater;

static void *take_from_pool(void *opaque, unsigned count, unsigned size) {
  Deflater *deflater = opaque;
  size_t start = deflater->used, end = start + (((size_t)count * size + 63) & ~(size_t)63);
  if (end > POOL_BYTES) return NULL;
  deflater->used = end;
  return deflater->pool + start;
}

static void leave_in_pool(void *opaque, void *address) { (void)opaque, (void)address; }

static void free_inflater(void *stream) {
  inflateEnd(stream);
  free(stream);
}

static const Kind DEFLATER = {{0x6970636f6d70, 2}, sizeof(Deflater), free};
static const Kind INFLATER = {{0x6970636f6d70, 3}, 1 << MAX_WBITS, free_inflater};

static napi_value throw_create_failed(napi_env env, void *memory) {
  errno = memory ? EINVAL : ENOMEM;
  free(memory);
  return throw_errno(env, "create a zlib stream", -1);
}

FUNCTION(createDeflater) {
  int level = int_argument(call, 0), window_bits = int_argument(call, 1);
  Bytes dictionary = bytes_argument(call, 2);
  if (call->failed) return NULL;
  Deflater *deflater = aligned_alloc(_Alignof(Deflater), sizeof *deflater);
  if (!deflater) return throw_create_failed(env, NULL);

  z_stream *first = dictionary.length ? &deflater->primed : &deflater->stream;
  *first = (z_stream){.zalloc = take_from_pool, .zfree = leave_in_pool, .opaque = deflater};
  deflater->used = 0;
  if (deflateInit2(first, level, Z_DEFLATED, -window_bits, 8, Z_DEFAULT_STRATEGY) != Z_OK ||
      (dictionary.length && deflateSetDictionary(first, dictionary.data, dictionary.length) != Z_OK))
    return throw_create_failed(env, deflater);
  deflater->used_by_primed = dictionary.length ? deflater->used : 0;
  return handle_result(env, deflater, &DEFLATER);
}

static void restart(Deflater *deflater) {
  if (deflater->used_by_primed == 0) {
    deflateReset(&deflater->stream);
    return;
  }
  deflater->used = deflater->used_by_primed;
  deflateCopy(&deflater->stream, &deflater->primed);
}

FUNCTION(createInflater) {
  z_stream *stream = calloc(1, sizeof *stream);
  if (!stream || inflateInit2(stream, -MAX_WBITS) != Z_OK) return throw_create_failed(env, stream);
  return handle_result(env, stream, &INFLATER);
}

/* Reads the arguments that every coding call starts with: a stream, a source range and a target range. */
static z_stream *prepare_stream(Call *call, const Kind *kind, bool reset) {
  z_stream *stream = handle_argument(call, 0, kind);
  Bytes source = range_argument(call, 1), target = range_argument(call, 4);
  if (call->failed) return NULL;
  if (reset && kind == &DEFLATER) restart((Deflater *)stream);
  if (reset && kind == &INFLATER) inflateReset(stream);
  stream->next_in = source.data;
  stream->avail_in = source.length;
  stream->next_out = target.data;
  stream->avail_out = target.length;
  return stream;
}

/* Compresses the source as one complete stream. */
FUNCTION(deflateBlock) {
  z_stream *stream = prepare_stream(call, &DEFLATER, true);
  if (call->failed) return NULL;

  int status = deflate(stream, Z_FINISH);
  /* Output that fills the target exactly is known to be complete only on a further call. */
  uLong length = stream->total_out;
  if (status == Z_OK) {
    uint8_t spare;
    stream->next_out = &spare;
    stream->avail_out = 1;
    status = deflate(stream, Z_FINISH);
  }
  return int_result(env, status == Z_STREAM_END && stream->total_out == length ? (int)length : DOES_NOT_FIT);
}

FUNCTION(inflateBlock) {
  z_stream *stream = prepare_stream(call, &INFLATER, true);
  Bytes dictionary = range_argument(call, 7);
  if (call->failed) return NULL;

  if (dictionary.length) inflateSetDictionary(stream, dictionary.data, dictionary.length);
  int status = inflate(stream, Z_FINISH);
  if (status == Z_STREAM_END) return int_result(env, stream->total_out);
  return int_result(env, status == Z_BUF_ERROR && stream->avail_out == 0 ? DOES_NOT_FIT : MALFORMED);
}

/* Continues a stream, and flushes it to a byte boundary. If the last argument is true, resets it first. */
FUNCTION(deflateMore) {
  z_stream *stream = prepare_stream(call, &DEFLATER, bool_argument(call, 7));
  if (call->failed) return NULL;

  uInt room = stream->avail_out;
  deflate(stream, Z_SYNC_FLUSH);
  return int_result(env, stream->avail_out ? (int)(room - stream->avail_out) : DOES_NOT_FIT);
}

FUNCTION(inflateMore) {
  z_stream *stream = prepare_stream(call, &INFLATER, bool_argument(call, 7));
  if (call->failed) return NULL;

  uInt room = stream->avail_out;
  int status = inflate(stream, Z_SYNC_FLUSH);
  if (status == Z_OK && stream->avail_in > 0) return int_result(env, DOES_NOT_FIT);
  bool between_blocks = status == Z_OK && (stream->data_type & 128);
  return int_result(env, between_blocks ? (int)(room - stream->avail_out) : MALFORMED);
}
