// The kernels for NEON, which every 64-bit ARM processor has.
#ifdef __aarch64__

#include <arm_neon.h>

#include "call.h"

#define ESN_VECTOR_BYTES 16
#define ESN_NEON

#include "kernels.h"

const esn::Kernels& esn::neon_kernels(bool float64) { return float64 ? kKernels<double> : kKernels<float>; }

#endif
