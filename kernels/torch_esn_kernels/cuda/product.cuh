// W x and R x. Before the time loop, each 32 rows are stored column by column, so that a thread sums its own row
// and a warp reads neighbouring addresses. A row that is too long to pack is summed by a whole warp.
#pragma once

#include <cuda_runtime.h>

#include <cmath>

#include "problem.h"

namespace {

constexpr int kWarp = 32;
constexpr unsigned kWholeWarp = 0xffffffffu;
constexpr int kLongRow = -1;  // in place of a row's count

template <typename Real>
__device__ Real at(const void* array, int64_t index) {
  return static_cast<const Real*>(array)[index];
}

template <typename Real>
__device__ void put(void* array, int64_t index, Real value) {
  if (array) static_cast<Real*>(array)[index] = value;
}

template <typename Real>
__device__ Real warp_sum(Real x) {
  for (int distance = kWarp / 2; distance > 0; distance /= 2) x += __shfl_xor_sync(kWholeWarp, x, distance);
  return x;
}

// One unit's values in several sequences. They are aligned so that a gather takes few loads.
template <typename Real, int kLanes>
struct alignas(kLanes == 1 ? sizeof(Real) : 16) Lanes {
  Real lane[kLanes];

  __device__ void add(Real weight, const Lanes& source) {
    const Lanes x = source;  // A whole copy takes wide loads. As an argument, GCC's sanitizers would miss it.
    for (int index = 0; index < kLanes; ++index) lane[index] += weight * x.lane[index];
  }

  // Takes off the first lane. Indexing by a variable would move the array from registers to local memory.
  __device__ Real pop() {
    const Real first = lane[0];
    for (int index = 1; index < kLanes; ++index) lane[index - 1] = lane[index];
    return first;
  }
};

template <typename Real>
struct Entry {
  int column;
  Real value;
};

// A column that is out of range is never followed, and gives NaN.
template <typename Real>
__device__ Entry<Real> entry_at(const Problem& p, int index) {
  const int column = p.columns[index];
  return column >= 0 && column < p.units ? Entry<Real>{column, at<Real>(p.values, index)} : Entry<Real>{0, NAN};
}

__device__ int64_t first_cell(const Problem& p, int row) { return row / kWarp * p.depth * kWarp + row % kWarp; }

// A thread to a unit, whose rows of W and R are both packed or both long. The order in which long rows are
// listed has no bearing on any result.
template <typename Real>
__global__ void pack(const Problem p) {
  const int64_t unit = int64_t{blockIdx.x} * blockDim.x + threadIdx.x, height = p.carries ? 2 * p.units : p.units;
  if (unit >= p.units) return;
  bool damaged = false, is_long = false;
  for (int64_t row = unit; row < height; row += p.units) {
    const int start = p.row_starts[row], end = p.row_starts[row + 1];
    damaged |= start < 0 || end < start || end > p.entries || (row == 0 && start != 0) ||
               (row == height - 1 && end != p.entries);
    is_long |= int64_t{end} - start > p.depth;
  }
  if (is_long && !damaged) p.long_rows[1 + atomicAdd(p.long_rows, 1)] = unit;
  for (int64_t row = unit; row < height; row += p.units) {
    const int start = p.row_starts[row];
    const int count = p.counts[row] = damaged ? 1 : is_long ? kLongRow : p.row_starts[row + 1] - start;
    for (int level = 0; level < count; ++level) {
      const Entry<Real> entry = damaged ? Entry<Real>{0, NAN} : entry_at<Real>(p, start + level);
      const int64_t cell = first_cell(p, row) + int64_t{level} * kWarp;
      p.packed_columns[cell] = entry.column;
      put(p.packed_values, cell, entry.value);
    }
  }
}

template <typename Real, int kLanes>
__device__ Lanes<Real, kLanes> packed_row(const Problem& p, const Lanes<Real, kLanes>* x, int row) {
  const int32_t* columns = p.packed_columns + first_cell(p, row);
  const Real* values = static_cast<const Real*>(p.packed_values) + first_cell(p, row);
  Lanes<Real, kLanes> total{};
#pragma unroll 5
  for (int left = p.counts[row]; left > 0; --left, columns += kWarp, values += kWarp) total.add(*values, x[*columns]);
  return total;
}

// All the threads of a warp must call this together, and the first few each get one lane's sum.
template <typename Real, int kLanes>
__device__ Real long_row(const Problem& p, const Lanes<Real, kLanes>* x, int row) {
  Lanes<Real, kLanes> total{};
#pragma unroll 4
  for (int index = p.row_starts[row] + threadIdx.x % kWarp; index < p.row_starts[row + 1]; index += kWarp) {
    const Entry<Real> entry = entry_at<Real>(p, index);
    total.add(entry.value, x[entry.column]);
  }
  Real own = 0;
  for (int lane = 0; lane < kLanes; ++lane)
    if (const Real sum = warp_sum(total.lane[lane]); lane == threadIdx.x % kWarp) own = sum;
  return own;
}

// A unit's row of R x, which without a carry is its own x.
template <typename Real, int kLanes>
__device__ Lanes<Real, kLanes> packed_carry(const Problem& p, const Lanes<Real, kLanes>* x, int unit) {
  return p.carries ? packed_row(p, x, p.units + unit) : x[unit];
}

template <typename Real, int kLanes>
__device__ Real long_carry(const Problem& p, const Lanes<Real, kLanes>* x, int unit) {
  return p.carries ? long_row(p, x, p.units + unit) : x[unit].lane[threadIdx.x % kLanes];
}

}  // namespace
