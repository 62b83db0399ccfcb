// The kernels for whatever the compiler targets by default, with no intrinsics and no fused multiply-add.
#include "call.h"

// The tests widen the vectors, to run the logic of the AVX-512 kernels on any CPU.
#ifndef ESN_VECTOR_BYTES
#define ESN_VECTOR_BYTES 16
#endif

#include "kernels.h"

const esn::Kernels& esn::portable_kernels(bool float64) { return float64 ? kKernels<double> : kKernels<float>; }
