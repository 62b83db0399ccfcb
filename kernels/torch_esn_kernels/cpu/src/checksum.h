// A checksum that is as quick as reading the memory, and so twice as quick as comparing it with a copy.
#pragma once

#include "simd.h"

namespace esn {
namespace {

// Each word of a `Checksum` absorbs every 64th word of the data, by a step that can be undone. A change is missed
// about once in 2³² times.
inline void checksum(const Span* spans, Index count, Checksum& result) {
    constexpr Index size = sizeof(Checksum), vectors = size / ESN_VECTOR_BYTES;
    Vec<uint32_t> sums[vectors] = {};
    const auto absorb = [&](const char* block) {
        ESN_UNROLL for (int v = 0; v < vectors; ++v) {
            Vec<uint32_t> words;
            __builtin_memcpy(&words, block + v * ESN_VECTOR_BYTES, sizeof words);
            const Vec<uint32_t> mixed = (sums[v] ^ words) * 0x9e3779b1u;
            sums[v] = mixed ^ (mixed >> 15);
        }
    };
    for (const Span* span = spans; span != spans + count; ++span) {
        if (span->bytes >= size) {  // The last block may overlap the one before.
            for (Index start = 0; start < span->bytes; start += size) {
                absorb(span->data + at_most(start, span->bytes - size));
            }
        } else if (span->bytes > 0) {
            char padded[size] = {};
            absorb(static_cast<const char*>(std::memcpy(padded, span->data, span->bytes)));
        }
    }
    ESN_UNROLL for (int v = 0; v < vectors; ++v) store(result.words + v * kLanes<uint32_t>, sums[v]);
}

}  // namespace
}  // namespace esn
