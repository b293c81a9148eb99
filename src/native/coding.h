/* What the bindings to compression libraries return in place of a length. codec/coder.ts has the same. */
#pragma once

#define DOES_NOT_FIT (-1)
#define MALFORMED (-2)

#define MAX_BLOCK_BYTES (1 << 17)
