// W x for a group of sequences, a tile of units at a time.
//
// Every product adds up a row's entries from zero, in their stored order if the columns are sorted, so the
// choice among them, and with it the batch size and the thread count, leaves the bits as they are.
#pragma once

#include "matrix.h"

namespace esn {
namespace {

template <class T>
constexpr int kTile = 16 * kLanes<T>;

// The units [first, first + size) of the first `count` sequences of a group.
struct Tile {
    Index first;
    int size, count;
};

// A product reads x from an "operand", in a layout of its own choosing. By default: one sequence after
// another, each followed by a zero for padding slots to point at.
template <class T>
class Product {
public:
    explicit Product(Index units, int height = kTile<T>)
        : height(height), units_(units), zero_(round_up(units, kLanes<T>)) {}
    virtual ~Product() {}

    // How many sequences' worth of `source` and `sums` it touches, for a group of `count`.
    virtual Index padded_count(int count) const { return count; }
    virtual Index operand_size(int count) const { return count * stride(); }

    // Whether a step should start with the tile that ended the last one, whose weights are still in the cache.
    virtual bool goes_to_and_fro() const { return false; }

    // Writes a tile of x into the operand. Sequence s is at source + s * source_stride, padded to whole vectors.
    virtual void publish(T* operand, Tile tile, const T* source, Index source_stride) const {
        for (int s = 0; s < tile.count; ++s) {
            copy(operand + s * stride() + tile.first, source + s * source_stride, round_up(tile.size, kLanes<T>));
        }
    }

    // Writes a tile of W x to sums[s * height + unit].
    virtual void multiply(const T* operand, Tile tile, T* sums) const = 0;

    const int height;  // of its tiles, in whole vectors

protected:
    Index stride() const { return zero_ + kLanes<T>; }

    const Index units_, zero_;
};

// Straight from the caller's arrays, for calls too short to repay packing.
template <class T>
class PlainProduct final : public Product<T> {
public:
    explicit PlainProduct(const Matrix<T>& matrix, int height = kTile<T>)
        : Product<T>(matrix.units, height), matrix_(matrix) {}

    void multiply(const T* operand, Tile tile, T* sums) const override {
        for (int s = 0; s < tile.count; ++s) {
            const T* x = operand + s * this->stride();
            T* own = sums + s * this->height;
            int row = 0;
            for (; matrix_.full && row + kLanes<T> <= tile.size; row += kLanes<T>) {
                store(own + row, full_rows(x, tile.first + row));
            }
            if (matrix_.fan_in >= 0) row += even_rows(x, tile.first + row, tile.size - row, own + row);
            for (; row + 4 <= tile.size; row += 4) rows<4>(x, tile.first + row, own + row);
            for (; row < tile.size; ++row) rows<1>(x, tile.first + row, own + row);
        }
    }

private:
    // One row a lane, transposed on the way.
    Vec<T> full_rows(const T* x, Index first) const {
        const Index units = matrix_.units;
        const T* values = matrix_.values + first * units;
        Vec<T> sum{}, columns[kLanes<T>] = {};
        Index column = 0;
        for (; column + kLanes<T> <= units; column += kLanes<T>) {
            ESN_UNROLL for (int r = 0; r < kLanes<T>; ++r) columns[r] = load(values + r * units + column);
            transpose_rounds<T>(columns);
            ESN_UNROLL for (int c = 0; c < kLanes<T>; ++c) sum = fma(columns[c], splat(x[column + c]), sum);
        }
        for (; column < units; ++column) {
            Vec<T> weights{};
            for (int r = 0; r < kLanes<T>; ++r) weights[r] = values[r * units + column];
            sum = fma(weights, splat(x[column]), sum);
        }
        return sum;
    }

    // Rows of one length, four at once, since each is a chain of dependent additions. Gives how many it did.
    __attribute__((noinline)) int even_rows(const T* x, Index first, int count, T* sums) const {
        const Index length = matrix_.fan_in;
        const uint32_t* columns = reinterpret_cast<const uint32_t*>(matrix_.columns) + matrix_.starts[first];
        const T* values = matrix_.values + matrix_.starts[first];
        int row = 0;
        for (; row + 4 <= count; row += 4, columns += 4 * length, values += 4 * length) {
            T sum[4] = {};
            Index k = 0;
            for (; k + 2 <= length; k += 2) {
                ESN_UNROLL for (int r = 0; r < 4; ++r) {
                    const uint64_t pair = load_pair(columns + r * length + k);
                    sum[r] = fma(values[r * length + k], x[uint32_t(pair)], sum[r]);
                    sum[r] = fma(values[r * length + k + 1], x[pair >> 32], sum[r]);
                }
            }
            ESN_UNROLL for (int r = 0; r < 4; ++r) {
                sums[row + r] = k < length ? fma(values[r * length + k], x[columns[r * length + k]], sum[r]) : sum[r];
            }
        }
        return row;
    }

    template <int Rows>
    ESN_INLINE void rows(const T* x, Index first, T* sums) const {
        const int32_t *starts = matrix_.starts + first, *columns = matrix_.columns;
        const T* values = matrix_.values;
        Index shared = starts[1] - starts[0];
        ESN_UNROLL for (int r = 1; r < Rows; ++r) shared = at_most<Index>(shared, starts[r + 1] - starts[r]);
        T sum[Rows] = {};
        for (Index k = 0; k < shared; ++k) {
            ESN_UNROLL for (int r = 0; r < Rows; ++r) {
                sum[r] = fma(values[starts[r] + k], x[columns[starts[r] + k]], sum[r]);
            }
        }
        ESN_UNROLL for (int r = 0; r < Rows; ++r) {
            for (Index e = starts[r] + shared; e < starts[r + 1]; ++e) sum[r] = fma(values[e], x[columns[e]], sum[r]);
            sums[r] = sum[r];
        }
    }

    const Matrix<T> matrix_;
};

}  // namespace
}  // namespace esn
