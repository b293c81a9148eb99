/* The system's libdeflate, loaded at run time so that the addon works without it. */
#include "addon.h"

#include <dlfcn.h>
#include <uv.h>
#include <zlib.h>

#define SLACK_BYTES 16 /* libdeflate gives up a few bytes short of its target's end */
#define LIBDEFLATE_INSUFFICIENT_SPACE 3

static struct {
  void *(*alloc_compressor)(int level);
  void *(*alloc_decompressor)(void);
  void (*free_compressor)(void *);
  void (*free_decompressor)(void *);
  size_t (*deflate_compress)(void *, const void *, size_t, void *, size_t);
  int (*deflate_decompress)(void *, const void *, size_t, void *, size_t, size_t *);
  uint32_t (*crc32)(uint32_t, const void *, size_t);
  bool loaded;
} library;

typedef struct {
  void *compressor, *decompressor;
  uint8_t output[MAX_BLOCK_BYTES + SLACK_BYTES];
} Coder;

static void load_library(void) {
  void *handle = dlopen("libdeflate.so.0", RTLD_NOW);
#define LOAD(name) (library.name = dlsym(handle, "libdeflate_" #name))
  library.loaded = handle && LOAD(alloc_compressor) && LOAD(alloc_decompressor) && LOAD(free_compressor) &&
                   LOAD(free_decompressor) && LOAD(deflate_compress) && LOAD(deflate_decompress) && LOAD(crc32);
}

static void free_coder(void *data) {
  Coder *coder = data;
  library.free_compressor(coder->compressor);
  library.free_decompressor(coder->decompressor);
  free(coder);
}

static const Kind CODER = {{0x6970636f6d70, 4}, sizeof(Coder), free_coder};

/* Returns undefined where libdeflate is not installed. */
FUNCTION(createLibdeflate) {
  static uv_once_t once = UV_ONCE_INIT;
  int level = int_argument(call, 0);
  uv_once(&once, load_library);
  Coder *coder = call->failed || !library.loaded ? NULL : malloc(sizeof *coder);
  if (!coder) return NULL;

  coder->compressor = library.alloc_compressor(level);
  coder->decompressor = library.alloc_decompressor();
  if (coder->compressor && coder->decompressor) return handle_result(env, coder, &CODER);
  free_coder(coder);
  return NULL;
}

FUNCTION(libdeflateCompress) {
  Coder *coder = handle_argument(call, 0, &CODER);
  Bytes source = range_argument(call, 1), target = range_argument(call, 4);
  if (call->failed) return NULL;

  size_t room = target.length < MAX_BLOCK_BYTES ? target.length : MAX_BLOCK_BYTES;
  size_t length =
      library.deflate_compress(coder->compressor, source.data, source.length, coder->output, room + SLACK_BYTES);
  if (length == 0 || length > room) return int_result(env, DOES_NOT_FIT);
  memcpy(target.data, coder->output, length);
  return int_result(env, length);
}

FUNCTION(libdeflateDecompress) {
  Coder *coder = handle_argument(call, 0, &CODER);
  Bytes source = range_argument(call, 1), target = range_argument(call, 4);
  if (call->failed) return NULL;

  size_t length = 0;
  int status = library.deflate_decompress(coder->decompressor, source.data, source.length, target.data,
                                          target.length, &length);
  if (status == 0) return int_result(env, length);
  return int_result(env, status == LIBDEFLATE_INSUFFICIENT_SPACE ? DOES_NOT_FIT : MALFORMED);
}

/* libdeflate's is several times as fast as zlib's. */
FUNCTION(crc32) {
  uint32_t crc = int_argument(call, 0);
  Bytes data = range_argument(call, 1);
  if (call->failed) return NULL;
  return int_result(env, library.loaded ? library.crc32(crc, data.data, data.length) : crc32(crc, data.data, data.length));
}
