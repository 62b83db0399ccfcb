// Two kernels that keep the time loop on the device. In `single`, a block runs one sequence with its state
// in shared memory. In `spread`, all the blocks share the rows of each step, and meet at its end.
#include <cooperative_groups.h>

#include "product.cuh"

extern __shared__ double shared_memory[];

namespace {

constexpr int kMaxThreads = 512;
constexpr int kPackThreads = 64;
constexpr int kWideLanes = 8;

enum Activation { kIdentity, kTanh, kSigmoid, kRelu };

// The steps that one row of the state runs, as positions among the steps of all sequences.
struct Window {
  int64_t start, length;
};

__device__ int64_t clamp(int64_t value, int64_t most) { return value < 0 ? 0 : value > most ? most : value; }

__device__ Window window_at(const Problem& p, int64_t index) {
  if (index >= p.batch) return {0, 0};
  const int64_t positions = p.sequences * p.steps;
  const int64_t start = clamp(p.starts ? p.starts[index] : index * p.steps, positions);
  return {start, clamp(p.lengths ? clamp(p.lengths[index], p.steps) : p.steps, positions - start)};
}

template <typename Real>
__device__ Real activate(int64_t activation, Real x) {
  switch (activation) {
    case kTanh: return std::tanh(x);
    case kSigmoid: return 1 / (1 + std::exp(-x));
    case kRelu: return x < 0 ? 0 : x;  // keeps NaN, unlike fmax
    default: return x;
  }
}

template <typename Item>
__device__ void copy(Item* target, const Item* source, int64_t count) {
#pragma unroll 1
  for (int64_t index = threadIdx.x; index < count; index += blockDim.x) target[index] = source[index];
}

// One unit of x[t], from its rows of W x[t-1] and R x[t-1], and u[t].
template <typename Real>
__device__ Real update(const Problem& p, int row, Real product, Real carried, const Real* signal, int64_t position) {
  const int64_t cell = position * p.units + row;
  Real argument = product + at<Real>(p.bias, row);
#pragma unroll 1
  for (int64_t channel = 0; channel < p.channels; ++channel)
    argument += at<Real>(p.input_weight, channel * p.units + row) * signal[channel];
  if (p.drive) argument += at<Real>(p.drive, cell);
  const Real activated = activate(p.activation, argument);
  Real updated = at<Real>(p.retain, row) * carried + at<Real>(p.gain, row) * activated;
  if (p.jitter) updated += at<Real>(p.jitter, cell);
  put(p.states, cell, updated);
  put(p.activated, cell, activated);
  return updated;
}

// x[t] from x[t-1] and u[t], by one block.
template <typename Real>
__device__ void advance(const Problem& p, const Real* signal, const Real* previous, Real* next, int64_t position) {
  const auto* x = reinterpret_cast<const Lanes<Real, 1>*>(previous);
  for (int row = threadIdx.x; row < p.units; row += blockDim.x)
    if (p.counts[row] != kLongRow)
      next[row] = update(p, row, packed_row(p, x, row).pop(), packed_carry(p, x, row).pop(), signal, position);
  for (int index = threadIdx.x / kWarp; index < p.long_rows[0]; index += blockDim.x / kWarp) {
    const int row = p.long_rows[1 + index];
    const Real product = long_row(p, x, row), carried = long_carry(p, x, row);
    if (threadIdx.x % kWarp == 0) next[row] = update(p, row, product, carried, signal, position);
  }
}

// u[t] from y[t-1].
template <typename Real>
__device__ void feed_back(const Problem& p, const Real* supplied, const Real* output, Real* signal) {
  for (int channel = threadIdx.x; channel < p.channels; channel += blockDim.x) {
    Real total = 0;
    for (int source = 0; source < p.outputs; ++source)
      total += at<Real>(p.wiring, channel * p.outputs + source) * output[source];
    signal[channel] = supplied[channel] + total;
  }
}

// y[t] from u[t] and x[t], one warp to an output.
template <typename Real>
__device__ void read_out(const Problem& p, const Real* signal, const Real* state, Real* output,
                         int64_t position) {
  const int lane = threadIdx.x % kWarp, channels = p.channels, features = p.channels + p.units;
  for (int target = threadIdx.x / kWarp; target < p.outputs; target += blockDim.x / kWarp) {
    Real total = 0;
    for (int index = lane; index < features; index += kWarp) {
      const Real feature = index < channels ? signal[index] : state[index - channels];
      const int64_t cell = int64_t{target} * features + index;
      total += at<Real>(p.weight, cell) * feature;
      if (p.square_weight) total += at<Real>(p.square_weight, cell) * (feature * feature);
    }
    total = warp_sum(total);
    if (lane == 0) {
      output[target] = activate(p.output_activation, total + at<Real>(p.output_bias, target));
      put(p.generated, position * p.outputs + target, output[target]);
    }
  }
}

// Every branch round a barrier depends on the block alone, so its threads all take the same side.
template <typename Real>
__global__ void __launch_bounds__(kMaxThreads, 1) single(const Problem p) {
  const int64_t index = blockIdx.x;
  const Window window = window_at(p, index);
  Real* previous = reinterpret_cast<Real*>(shared_memory);
  Real* next = previous + p.units;
  Real* signal = next + p.units;
  Real* output = signal + p.channels;

  copy(previous, static_cast<const Real*>(p.state) + index * p.units, p.units);
  if (p.is_closed) copy(output, static_cast<const Real*>(p.output) + index * p.outputs, p.outputs);
  __syncthreads();
  for (int64_t position = window.start; position < window.start + window.length; ++position) {
    const Real* supplied = static_cast<const Real*>(p.input) + position * p.channels;
    if (p.is_closed) {
      feed_back(p, supplied, output, signal);
      __syncthreads();
    }
    advance(p, p.is_closed ? signal : supplied, previous, next, position);
    __syncthreads();
    if (p.is_closed) {
      read_out(p, signal, next, output, position);
      __syncthreads();
    }
    Real* const spare = previous;
    previous = next;
    next = spare;
  }
  copy(static_cast<Real*>(p.final) + index * p.units, previous, p.units);
}

// One step of kLanes windows in a spread run. It reads one half of their scratch and writes the other.
template <typename Real, int kLanes>
struct GroupStep {
  const Problem& p;
  int64_t group, step;

  __device__ Lanes<Real, kLanes>* before(int64_t which) const {
    return static_cast<Lanes<Real, kLanes>*>(p.scratch) + (2 * group + which % 2) * (p.units + 1);
  }

  __device__ bool is_running() const {
    bool running = false;
    for (int lane = 0; lane < kLanes; ++lane) running |= step < window_at(p, group * kLanes + lane).length;
    return running;
  }

  __device__ void finish(int row, int lane, Real product, Real carried) const {
    const int64_t index = group * kLanes + lane;
    const Window window = window_at(p, index);
    if (step >= window.length) return;
    const int64_t position = window.start + step;
    const Real* signal = static_cast<const Real*>(p.input) + position * p.channels;
    const Real updated = update(p, row, product, carried, signal, position);
    before(step + 1)[row].lane[lane] = updated;
    if (step + 1 == window.length) put(p.final, index * p.units + row, updated);
  }
};

// The open loop. A warp's task is 32 packed rows, or one long row, of one group. Every thread takes the
// same number of steps, and a cooperative launch fails unless all the blocks can run at once.
template <typename Real, int kLanes>
__global__ void __launch_bounds__(kMaxThreads, 1) spread(const Problem p) {
  const int slices = (p.units + kWarp - 1) / kWarp, thread = threadIdx.x % kWarp;
  const int64_t groups = (p.batch + kLanes - 1) / kLanes, tasks = slices + p.long_rows[0];
  // Neighbouring tasks go to different blocks, so that a few of them still use every multiprocessor.
  const int warp = threadIdx.x / kWarp * gridDim.x + blockIdx.x, warps = blockDim.x / kWarp * gridDim.x;
  int64_t longest = 0;
#pragma unroll 1
  for (int64_t index = 0; index < p.batch; ++index)
    if (const int64_t length = window_at(p, index).length; length > longest) longest = length;

  for (int64_t step = 0; step < longest; ++step) {
    for (int64_t job = warp; job < groups * tasks; job += warps) {
      const GroupStep<Real, kLanes> now{p, job / tasks, step};
      const int task = job % tasks;
      if (!now.is_running()) continue;
      if (task >= slices) {
        const int row = p.long_rows[1 + task - slices];
        const Real product = long_row(p, now.before(step), row), carried = long_carry(p, now.before(step), row);
        if (thread < kLanes) now.finish(row, thread, product, carried);
      } else if (const int row = task * kWarp + thread; row < p.units && p.counts[row] != kLongRow) {
        auto products = packed_row(p, now.before(step), row), carried = packed_carry(p, now.before(step), row);
#pragma unroll 1
        for (int lane = 0; lane < kLanes; ++lane) now.finish(row, lane, products.pop(), carried.pop());
      }
    }
    cooperative_groups::this_grid().sync();
  }
}

template <typename Real>
cudaError_t launch(Problem p, cudaStream_t stream) {
  if (p.blocks > INT32_MAX || p.units > INT32_MAX / 2 || p.entries > INT32_MAX - kWarp) return cudaErrorInvalidValue;
  void* arguments[] = {&p};
  const dim3 packers(p.units / kPackThreads + 1), blocks(p.blocks), threads(p.warps * kWarp);
  if (auto error = cudaLaunchKernel(pack<Real>, packers, dim3(kPackThreads), arguments, 0, stream)) return error;
  if (p.is_spread) {
    const auto kernel = p.lanes == 1 ? spread<Real, 1> : spread<Real, kWideLanes>;
    return cudaLaunchCooperativeKernel(kernel, blocks, threads, arguments, 0, stream);
  }
  const size_t shared_bytes = (2 * p.units + p.channels + p.outputs) * sizeof(Real);
  return cudaLaunchKernel(single<Real>, blocks, threads, arguments, shared_bytes, stream);
}

}  // namespace

int64_t esn_problem_size() { return sizeof(Problem); }

// Setting the attribute can wait for copies in flight, so it is done once for each device and not at a launch.
int esn_prepare(int device, int* shared_bytes) {
  if (auto error = cudaSetDevice(device)) return error;
  if (auto error = cudaDeviceGetAttribute(shared_bytes, cudaDevAttrMaxSharedMemoryPerBlockOptin, device)) return error;
  constexpr auto attribute = cudaFuncAttributeMaxDynamicSharedMemorySize;
  if (auto error = cudaFuncSetAttribute(single<float>, attribute, *shared_bytes)) return error;
  return cudaFuncSetAttribute(single<double>, attribute, *shared_bytes);
}

int esn_run(const Problem* problem, int device, void* stream) {
  if (problem->batch == 0) return cudaSuccess;
  if (auto error = cudaSetDevice(device)) return error;
  return (problem->is_double ? launch<double> : launch<float>)(*problem, static_cast<cudaStream_t>(stream));
}

const char* esn_error_text(int error) { return cudaGetErrorString(static_cast<cudaError_t>(error)); }
