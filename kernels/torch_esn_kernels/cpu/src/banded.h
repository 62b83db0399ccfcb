// The sparse product for states that outgrow the caches. Row by row, every weight would wait for a distant
// value of x. Here the weights of a tall band of rows are sorted by column, so that x passes by once, in order.
#pragma once

#include "product.h"

namespace esn {
namespace {

template <class T>
class BandedProduct final : public Product<T> {
public:
    explicit BandedProduct(const Matrix<T>& matrix)
        : Product<T>(matrix.units, band_height(matrix.units)),
          blocks_(ceil_div(matrix.units, kBlock)),
          starts_(cells(matrix.units) + 2),
          places_(matrix.entries),
          values_(matrix.entries) {
        const auto each = [&](auto visit) { each_entry(matrix, visit); };
        const auto put = [&](Index entry, uint32_t place, T value) { places_[entry] = place, values_[entry] = value; };
        sort_into_bins(starts_.data(), cells(matrix.units), each, put);
    }

    // A cell is a band of rows by a block of columns.
    static Index cells(Index units) { return ceil_div(units, band_height(units)) * ceil_div(units, kBlock); }

    void multiply(const T* operand, Tile tile, T* sums) const override {
        const int32_t* starts = &starts_[tile.first / this->height * blocks_];
        const uint32_t* places = places_.data();
        const T* values = values_.data();
        for (int s = 0; s < tile.count; ++s) {
            T* y = sums + s * this->height;
            std::fill_n(y, tile.size, T(0));
            for (Index block = 0; block < blocks_; ++block) {
                const T* x = operand + s * this->stride() + block * kBlock;
                Index entry = starts[block];
                const Index end = starts[block + 1];
                for (Index ahead = kBlock; entry + kRun <= end; entry += kRun, ahead += kLine) {
                    if (ahead < 2 * kBlock) prefetch(x, ahead);
                    prefetch(places, entry + kAhead);
                    prefetch(values, entry + kAhead);
                    add_entries<kRun>(y, x, places + entry, values + entry);
                }
                for (; entry < end; ++entry) add_entries<1>(y, x, places + entry, values + entry);
            }
        }
    }

private:
    static constexpr int kLine = kCacheLine / sizeof(T), kBlock = 8192 / sizeof(T), kRun = 8, kAhead = 256;

    // All else is loaded before the first sum is stored: a CPU may hold loads back until it knows where stores go.
    template <int Count>
    static ESN_INLINE void add_entries(T* y, const T* x, const uint32_t* places, const T* values) {
        uint32_t rows[Count];
        T inputs[Count];
        ESN_UNROLL for (int k = 0; k < Count; ++k) rows[k] = places[k] >> 16, inputs[k] = x[places[k] & 0xffff];
        ESN_UNROLL for (int k = 0; k < Count; ++k) y[rows[k]] = fma(values[k], inputs[k], y[rows[k]]);
    }

    // Tall enough that several weights share each cache line of x.
    static int band_height(Index units) {
        return static_cast<int>(at_most<Index>(round_up(ceil_div(units, 32), kTile<T>), 1 << 15));
    }

    template <class Visit>
    void each_entry(const Matrix<T>& matrix, Visit visit) const {
        for (Index first = 0, cell = 0; first < matrix.units; first += this->height, cell += blocks_) {
            for (Index row = first; row < at_most(first + this->height, matrix.units); ++row) {
                for (Index entry = matrix.starts[row], end = matrix.starts[row + 1]; entry < end; ++entry) {
                    const uint32_t column = matrix.columns[entry];
                    visit(cell + column / kBlock, uint32_t(row - first) << 16 | column % kBlock, matrix.values[entry]);
                }
            }
        }
    }

    const Index blocks_;
    const Buffer<int32_t> starts_;   // of each cell
    const Buffer<uint32_t> places_;  // in the cell: the row, then the column, in 16 bits each
    const Buffer<T> values_;
};

}  // namespace
}  // namespace esn
