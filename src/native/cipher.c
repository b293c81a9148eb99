/* ChaCha20-Poly1305 with a context that is kept between packets, on the OpenSSL that Node itself exports. */
#include "addon.h"

#include <openssl/evp.h>
#include <sys/prctl.h>
#include <sys/resource.h>

#define KEY_BYTES 32
#define TAG_BYTES 16

static void free_cipher(void *context) { EVP_CIPHER_CTX_free(context); }

static const Kind CIPHER = {{0x6970636f6d70, 5}, 1024, free_cipher};

static napi_value throw_failure(napi_env env) {
  napi_throw_error(env, NULL, "ChaCha20-Poly1305 failed; this Node's OpenSSL may be in FIPS mode");
  return NULL;
}

FUNCTION(createCipher) {
  Bytes key = bytes_argument(call, 0);
  if (call->failed) return NULL;

  EVP_CIPHER_CTX *context = EVP_CIPHER_CTX_new();
  if (context && key.length == KEY_BYTES &&
      EVP_CipherInit_ex(context, EVP_chacha20_poly1305(), NULL, key.data, NULL, 1))
    return handle_result(env, context, &CIPHER);
  EVP_CIPHER_CTX_free(context);
  return throw_failure(env);
}

/* Overwrites the key now, and not when the handle is collected. Later calls fail. */
FUNCTION(eraseCipher) {
  EVP_CIPHER_CTX *context = handle_argument(call, 0, &CIPHER);
  if (!call->failed) EVP_CIPHER_CTX_reset(context);
  return NULL;
}

/* The nonce is 32 zero bits and the counter in 64, little-endian (Noise, section 12.3). */
static bool begin_packet(EVP_CIPHER_CTX *context, uint32_t counter, bool encrypt) {
  uint8_t nonce[12] = {0, 0, 0, 0, counter, counter >> 8, counter >> 16, counter >> 24};
  return EVP_CipherInit_ex(context, NULL, NULL, NULL, nonce, encrypt);
}

/* Encrypts a range in place. Its last 16 bytes receive the tag. */
FUNCTION(encryptPacket) {
  EVP_CIPHER_CTX *context = handle_argument(call, 0, &CIPHER);
  int counter = int_argument(call, 1);
  Bytes packet = range_argument(call, 2);
  if (call->failed) return NULL;

  int length = (int)packet.length - TAG_BYTES, written;
  bool done = length >= 0 && begin_packet(context, counter, true) &&
              EVP_EncryptUpdate(context, packet.data, &written, packet.data, length) &&
              EVP_EncryptFinal_ex(context, packet.data + length, &written) &&
              EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_GET_TAG, TAG_BYTES, packet.data + length);
  return done ? NULL : throw_failure(env);
}

/* Decrypts a range that ends in its tag, to the start of the target. Returns 1 if the tag is right. */
FUNCTION(decryptPacket) {
  EVP_CIPHER_CTX *context = handle_argument(call, 0, &CIPHER);
  int counter = int_argument(call, 1);
  Bytes packet = range_argument(call, 2), target = bytes_argument(call, 5);
  if (call->failed) return NULL;

  int length = (int)packet.length - TAG_BYTES, written;
  bool authentic = length >= 0 && (size_t)length <= target.length && begin_packet(context, counter, false) &&
                   EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_SET_TAG, TAG_BYTES, packet.data + length) &&
                   EVP_DecryptUpdate(context, target.data, &written, packet.data, length) &&
                   EVP_DecryptFinal_ex(context, target.data + length, &written) > 0;
  return int_result(env, authentic);
}

/* A core dump would hold every key. The limit alone does not stop one that is piped to a program. */
FUNCTION(disableCoreDumps) {
  bool failed = setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0}) || prctl(PR_SET_DUMPABLE, 0L);
  return failed ? throw_errno(env, "disable core dumps", -1) : NULL;
}
