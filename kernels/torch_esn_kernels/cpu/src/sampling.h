// Floyd's sampling of each row's columns, as `weights.py` does it, from the same stream of a NumPy generator.
#pragma once

#include "call.h"

namespace esn {

// NumPy's bitgen_t, as far as it is needed.
struct BitGenerator {
    void* state;
    uint64_t (*next_uint64)(void*);
    uint32_t (*next_uint32)(void*);

    // As Generator.integers: by Lemire's (2019) method, and with no draw where there is no choice.
    int32_t below(uint32_t bound) const {
        if (bound == 1) return 0;
        for (;;) {
            const uint64_t product = uint64_t(next_uint32(state)) * bound;
            if (uint32_t(product) >= bound || uint32_t(product) >= (0u - bound) % bound) return int32_t(product >> 32);
        }
    }
};

struct SamplingCall {
    const BitGenerator* generator;
    Index units, fan_in;
    Operand columns;  // result: (units, fan_in), each row sorted
};

inline void sample_columns(const SamplingCall& call, Team& team) {
    for (Index taken = 0; taken < call.fan_in && !team.stopped(0); ++taken) {
        const int32_t top = int32_t(call.units - call.fan_in + taken);
        for (Index unit = 0; unit < call.units; ++unit) {
            int32_t *row = call.columns.at<int32_t>(unit), column = call.generator->below(top + 1);
            if (std::count(row, row + taken, column)) column = top;
            for (Index place = 0; place < taken; ++place) {  // An insertion without branches, which would be random.
                const int32_t earlier = row[place];
                row[place] = std::min(earlier, column), column = std::max(earlier, column);
            }
            row[taken] = column;
        }
    }
}

}  // namespace esn
