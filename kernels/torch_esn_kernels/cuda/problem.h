// The interface of the CUDA library. `library.py` repeats it for ctypes.
#pragma once

#include <cstdint>

// One run, as in reference.py and tape.py. Arrays are contiguous, of float or double unless typed here.
struct Problem {
  int64_t batch, sequences, steps, units, entries, channels, outputs;  // batch counts the windows
  int64_t activation, output_activation;                               // positions in operands.ACTIVATIONS
  int64_t is_double, is_closed;
  int64_t carries;                          // whether the N rows of R follow those of W, which makes H = 2N rows
  int64_t is_spread, lanes, blocks, warps;  // the launch shape
  int64_t depth;                            // the longest row that is packed; at least 1

  const int32_t *row_starts, *columns;
  const void *values, *input_weight, *bias, *retain, *gain;  // input_weight is transposed: (K, N)
  const void *input, *state;
  void* final;  // starts as a copy of the state

  // Room for the packed matrix of product.cuh.
  int32_t* packed_columns;  // (⌈H / 32⌉, depth, 32)
  void* packed_values;      // the same
  int32_t* counts;          // (H,)
  int32_t* long_rows;       // (1 + N,): their number, which starts at zero, and then the units

  // The open loop. Each may be null; steps outside the windows are left as they are.
  const int64_t *starts, *lengths;
  const void *drive, *jitter;
  void *states, *activated;
  void* scratch;  // of a spread run, from `tape.scratch_for`

  // The closed loop. Only square_weight may be null.
  const void *wiring, *weight, *square_weight, *output_bias, *output;
  void* generated;
};

#pragma GCC visibility push(default)
extern "C" {
int64_t esn_problem_size();
// These two return a cudaError_t. The first must precede a device's runs; it gives a block's shared memory.
int esn_prepare(int device, int* shared_bytes);
int esn_run(const Problem* problem, int device, void* stream);
const char* esn_error_text(int error);
}
#pragma GCC visibility pop
