// Stands in for the CUDA runtime, so that persistent.cu runs unchanged on the CPU: one thread for each
// CUDA thread. Blocks run one at a time, except in a cooperative launch.
#pragma once

#include <pthread.h>

#include <atomic>
#include <cmath>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <deque>
#include <thread>
#include <vector>

#define __device__
#define __global__
#define __shared__
#define __launch_bounds__(...)
#define __syncthreads() shim::meet(shim::block, __LINE__)
// Turns the kernel's `extern double shared_memory[]` into a pointer to a heap block of the size that
// the launch asked for, whose ends AddressSanitizer watches.
#define shared_memory (*shim_shared_memory)

#ifdef __SANITIZE_THREAD__
extern "C" void AnnotateIgnoreSyncBegin(const char*, int);
extern "C" void AnnotateIgnoreSyncEnd(const char*, int);
#else
inline void AnnotateIgnoreSyncBegin(const char*, int) {}
inline void AnnotateIgnoreSyncEnd(const char*, int) {}
#endif

enum cudaError_t { cudaSuccess, cudaErrorInvalidValue, cudaErrorInvalidDevice, cudaErrorCooperativeLaunchTooLarge };
enum { cudaDevAttrMaxSharedMemoryPerBlockOptin, cudaFuncAttributeMaxDynamicSharedMemorySize };
using cudaStream_t = struct Stream*;

struct dim3 {
  unsigned x;
  dim3(unsigned x = 0) : x(x) {}
};

thread_local dim3 threadIdx, blockIdx;
dim3 blockDim, gridDim;
double (*shim_shared_memory)[];
int shim_barriers, shim_attributes_set;  // counts that the tests read

namespace shim {

constexpr int kWarp = 32, kSharedLimit = 64 * 1024, kMultiprocessors = 2;
int allowed_shared_bytes = 48 * 1024;  // until a kernel asks for more, as on a device
// The source line of a barrier to leave out, to show that ThreadSanitizer then reports a race.
const int dropped_barrier = std::getenv("DROP_BARRIER") ? std::atoi(std::getenv("DROP_BARRIER")) : 0;

// Threads that swap values. That orders no other memory, so the sanitizer is not told of the wait.
struct Group {
  pthread_barrier_t barrier;
  std::vector<std::atomic<double>> slots[2];

  explicit Group(int size) : slots{std::vector<std::atomic<double>>(size), std::vector<std::atomic<double>>(size)} {
    pthread_barrier_init(&barrier, nullptr, size);
  }
  ~Group() { pthread_barrier_destroy(&barrier); }

  const std::vector<std::atomic<double>>& exchange(int member, double value, int& turn) {
    auto& current = slots[turn ^= 1];
    current[member].store(value, std::memory_order_relaxed);
    AnnotateIgnoreSyncBegin(__FILE__, __LINE__);
    pthread_barrier_wait(&barrier);
    AnnotateIgnoreSyncEnd(__FILE__, __LINE__);
    return current;
  }
};

thread_local Group *grid, *block, *warp;
thread_local int warp_turn;

inline void meet(Group* group, int line) {
  if (line == dropped_barrier) return;
  pthread_barrier_wait(&group->barrier);
  if (threadIdx.x == 0 && blockIdx.x == 0) ++shim_barriers;
}

// Runs `count` blocks at once, starting from block `first`.
template <typename Argument>
void run_blocks(void (*kernel)(Argument), Argument argument, unsigned first, unsigned count, bool cooperative) {
  Group all(count * blockDim.x);
  std::deque<Group> blocks, warps;
  std::vector<std::thread> pool;
  for (unsigned index = 0; index < count * blockDim.x; ++index) {
    if (index % blockDim.x == 0) blocks.emplace_back(blockDim.x);
    if (index % kWarp == 0) warps.emplace_back(kWarp);
    pool.emplace_back([&, index, own_block = &blocks.back(), own_warp = &warps.back()] {
      threadIdx.x = index % blockDim.x, blockIdx.x = first + index / blockDim.x;
      grid = cooperative ? &all : nullptr, block = own_block, warp = own_warp;
      kernel(argument);
    });
  }
  for (auto& thread : pool) thread.join();
}

inline bool accepts(dim3 blocks, dim3 threads, size_t shared_bytes) {
  gridDim = blocks, blockDim = threads;
  return blocks.x > 0 && threads.x % kWarp == 0 && threads.x <= 1024 && shared_bytes <= size_t(allowed_shared_bytes);
}

}  // namespace shim

template <typename Real>
Real __shfl_xor_sync(unsigned, Real value, int distance) {
  const int lane = threadIdx.x % shim::kWarp;
  return shim::warp->exchange(lane, value, shim::warp_turn)[lane ^ distance].load(std::memory_order_relaxed);
}

inline int atomicAdd(int* total, int term) { return __atomic_fetch_add(total, term, __ATOMIC_RELAXED); }

inline const char* cudaGetErrorString(cudaError_t error) {
  return error == cudaErrorInvalidDevice ? "invalid device ordinal" : "invalid argument";
}

inline cudaError_t cudaSetDevice(int device) { return device == 0 ? cudaSuccess : cudaErrorInvalidDevice; }

inline cudaError_t cudaDeviceGetAttribute(int* value, int, int device) {
  *value = shim::kSharedLimit;
  return cudaSetDevice(device);
}

template <typename Kernel>
cudaError_t cudaFuncSetAttribute(Kernel*, int, int bytes) {
  shim::allowed_shared_bytes = bytes, ++shim_attributes_set;
  return bytes <= shim::kSharedLimit ? cudaSuccess : cudaErrorInvalidValue;
}

template <typename Argument>
cudaError_t cudaLaunchKernel(void (*kernel)(Argument), dim3 blocks, dim3 threads, void** arguments,
                             size_t shared_bytes, cudaStream_t) {
  if (!shim::accepts(blocks, threads, shared_bytes)) return cudaErrorInvalidValue;
  for (unsigned block = 0; block < blocks.x; ++block) {
    std::vector<unsigned char> memory(shared_bytes, 0xff);  // NaN, for whatever is read before it is written
    shim_shared_memory = reinterpret_cast<double(*)[]>(memory.data());
    shim::run_blocks(kernel, *static_cast<Argument*>(arguments[0]), block, 1, false);
  }
  return cudaSuccess;
}

template <typename Argument>
cudaError_t cudaLaunchCooperativeKernel(void (*kernel)(Argument), dim3 blocks, dim3 threads, void** arguments,
                                        size_t shared_bytes, cudaStream_t) {
  if (!shim::accepts(blocks, threads, shared_bytes) || shared_bytes) return cudaErrorInvalidValue;
  if (blocks.x > shim::kMultiprocessors) return cudaErrorCooperativeLaunchTooLarge;
  shim::run_blocks(kernel, *static_cast<Argument*>(arguments[0]), 0, blocks.x, true);
  return cudaSuccess;
}
