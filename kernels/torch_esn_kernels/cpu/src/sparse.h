// The vectorised sparse products.
#pragma once

#include "product.h"

namespace esn {
namespace {

// Rows in slices of `Height`, interleaved and padded to the slice's longest. Each tile's rows are sorted by
// length first, which keeps the padding small. A padding slot is 0 times a zero that no unit writes, so
// it can neither spread a NaN nor make one from an infinity.
template <class T, int Height>
struct Slices {
    struct Slot {
        uint32_t offsets[Height];  // into the operand
        T values[Height];
    };

    Buffer<Index> starts;    // of each slice, in slots
    Buffer<uint32_t> order;  // for each packed row, its unit's place in the tile
    Buffer<bool> shuffled;   // for each tile, whether `order` is other than 0, 1, 2, ...
    Buffer<Slot> slots;

    // Unit j is at offset j * spacing of the operand, and the zero is where unit `zero` would be. The rows
    // are sorted by their lengths in `leader`, by default the matrix itself.
    Slices(const Matrix<T>& matrix, Index zero, uint32_t spacing, const Matrix<T>* leader = nullptr) {
        const Index rows = round_up(matrix.units, Height), slices = rows / Height;
        starts = Buffer<Index>(slices + 1);
        order = Buffer<uint32_t>(rows);
        shuffled = Buffer<bool>(ceil_div(rows, kTile<T>));
        for (Index first = 0; first < rows; first += kTile<T>) {
            sort_tile(leader ? *leader : matrix, first, static_cast<int>(at_most<Index>(rows - first, kTile<T>)));
        }
        for (Index slice = 0; slice < slices; ++slice) {
            int32_t width = 0;
            for (int lane = 0; lane < (leader ? Height : 1); ++lane) {
                width = at_least(width, matrix.length(unit(slice * Height + lane)));
            }
            starts[slice + 1] = starts[slice] + width;
        }
        slots = Buffer<Slot>(starts[slices]);
        for (Index row = 0; row < rows; ++row) {
            const Index slice = row / Height, lane = row % Height, width = starts[slice + 1] - starts[slice];
            const Index length = matrix.length(unit(row)), start = length ? matrix.starts[unit(row)] : 0;
            Slot* slot = slots.data() + starts[slice];
            for (Index k = 0; k < length; ++k) {
                slot[k].offsets[lane] = matrix.columns[start + k] * spacing;
                slot[k].values[lane] = matrix.values[start + k];
            }
            for (Index k = length; k < width; ++k) slot[k].offsets[lane] = static_cast<uint32_t>(zero * spacing);
        }
    }

    Index unit(Index row) const { return row / kTile<T> * kTile<T> + order[row]; }

private:
    void sort_tile(const Matrix<T>& matrix, Index first, int size) {
        int64_t keys[kTile<T>];  // longest first, then by place
        for (int row = 0; row < size; ++row) keys[row] = row - int64_t(kTile<T>) * matrix.length(first + row);
        shuffled[first / kTile<T>] = !std::is_sorted(keys, keys + size);
        if (shuffled[first / kTile<T>]) std::sort(keys, keys + size);
        for (int row = 0; row < size; ++row) order[first + row] = keys[row] & (kTile<T> - 1);
    }
};

// One unit a lane, for one or two sequences: each lane fetches its own x.
template <class T>
class GatherProduct final : public Product<T> {
public:
    explicit GatherProduct(const Matrix<T>& matrix) : Product<T>(matrix.units), slices_(matrix, this->zero_, 1) {}

    void multiply(const T* operand, Tile tile, T* sums) const override {
        const bool shuffled = slices_.shuffled[tile.first / kTile<T>];
        for (int s = 0; s < tile.count; ++s) {
            const T* x = operand + s * this->stride();
            asm("" : "+r"(x));  // or GCC adds the sequence's offset again for every load
            T sorted[kTile<T>];
            T *result = sums + s * kTile<T>, *target = shuffled ? sorted : result;
            const Index* start = slices_.starts.data() + tile.first / kLanes<T>;
            for (int row = 0; row < tile.size; row += kLanes<T>, ++start) {
                Vec<T> sum{};
                for (auto *slot = &slices_.slots[start[0]], *end = &slices_.slots[start[1]]; slot != end; ++slot) {
                    sum = fma(load(slot->values), gather(x, slot->offsets), sum);
                }
                store(target + row, sum);
            }
            if (!shuffled) continue;
            for (int row = 0; row < tile.size; ++row) result[slices_.order[tile.first + row]] = sorted[row];
        }
    }

private:
    const Slices<T, kLanes<T>> slices_;
};

// Adds one slice of W x to `sums`, for an operand with one sequence a lane.
template <class T, int Height, int Vectors, class Slot>
ESN_INLINE void add_slice(Vec<T> (&sums)[Height][Vectors], const T* operand, const Slot* slot, const Slot* end) {
    for (; slot != end; ++slot) {
        ESN_UNROLL for (int first = 0; first < Height; first += 2) {
            const uint64_t pair = load_pair(slot->offsets + first);
            ESN_UNROLL for (int i = 0; i < 2 * Vectors; ++i) {
                const int r = first + i / Vectors, v = i % Vectors;
                const T* x = operand + (r == first ? uint32_t(pair) : pair >> 32);
                sums[r][v] = fma(splat(slot->values[r]), load(x + v * kLanes<T>), sums[r][v]);
            }
        }
    }
}

// One sequence a lane, in `Vectors` vectors: a unit's x for the whole group is one contiguous load.
template <class T, int Vectors>
class LaneProduct final : public Product<T> {
public:
    static constexpr int kWidth = Vectors * kLanes<T>;

    explicit LaneProduct(const Matrix<T>& matrix)
        : Product<T>(matrix.units), slices_(matrix, this->zero_, kWidth) {}

    Index padded_count(int count) const override { return round_up(count, kLanes<T>); }
    Index operand_size(int) const override { return (this->zero_ + 1) * kWidth; }

    void publish(T* operand, Tile tile, const T* source, Index source_stride) const override {
        for (int row = 0; row < tile.size; row += kLanes<T>) {
            for (int s = 0; s < tile.count; s += kLanes<T>) {
                transpose(operand + (tile.first + row) * kWidth + s, kWidth, source + s * source_stride + row,
                          source_stride);
            }
        }
    }

    void multiply(const T* operand, Tile tile, T* sums) const override {
        alignas(kCacheLine) T by_unit[kTile<T> * kWidth];
        const Index* start = slices_.starts.data() + tile.first / kHeight;
        const uint32_t* order = slices_.order.data() + tile.first;
        int row = 0;
        for (; row < tile.size; row += kHeight, ++start) {
            Vec<T> sum[kHeight][Vectors] = {};
            add_slice<T>(sum, operand, &slices_.slots[start[0]], &slices_.slots[start[1]]);
            ESN_UNROLL for (int r = 0; r < kHeight; ++r) {
                T* target = by_unit + order[row + r] * kWidth;
                ESN_UNROLL for (int v = 0; v < Vectors; ++v) store(target + v * kLanes<T>, sum[r][v]);
            }
        }
        for (; row % kLanes<T> != 0; ++row) std::fill_n(by_unit + row * kWidth, kWidth, T(0));
        for (row = 0; row < tile.size; row += kLanes<T>) {
            for (int s = 0; s < tile.count; s += kLanes<T>) {
                transpose(sums + s * kTile<T> + row, kTile<T>, by_unit + row * kWidth + s, kWidth);
            }
        }
    }

private:
    static constexpr int kHeight = 4;

    const Slices<T, kHeight> slices_;
};

}  // namespace
}  // namespace esn
