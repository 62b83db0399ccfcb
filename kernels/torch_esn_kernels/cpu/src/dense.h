// The dense product: a matrix multiplication on weights that are packed once for all steps.
#pragma once

#include "product.h"

namespace esn {
namespace {

// Panels of two vectors of rows, each stored column after column.
template <class T>
class DenseProduct final : public Product<T> {
public:
    static constexpr int kPanel = 2 * kLanes<T>, kHeight = 4 * kPanel;

    explicit DenseProduct(const Matrix<T>& matrix)
        : Product<T>(matrix.units, kHeight), panels_(round_up(matrix.units, kHeight) * matrix.units) {
        for (Index row = 0; row < matrix.units; row += matrix.full ? kLanes<T> : 1) {
            T* target = panels_.data() + row / kPanel * kPanel * matrix.units + row % kPanel;
            if (matrix.full) {
                transpose_rows(target, kPanel, matrix, row);
                continue;
            }
            for (Index entry = matrix.starts[row], end = matrix.starts[row + 1]; entry < end; ++entry) {
                target[Index(matrix.columns[entry]) * kPanel] += matrix.values[entry];
            }
        }
    }

    bool goes_to_and_fro() const override { return true; }

    // Few sequences take more panels at once, so that there are always enough independent sums.
    void multiply(const T* operand, Tile tile, T* sums) const override {
        const int rows = tile.count == 1 ? kHeight : tile.count <= 3 ? 2 * kPanel : kPanel;
        for (int row = 0; row < tile.size; row += rows) {
            const T* panel = panels_.data() + (tile.first + row) * this->units_;
            for (int s = 0, blocks = (tile.count + 5) / 6; blocks > 0; --blocks) {
                const int count = (tile.count - s) / blocks;
                const T* x = operand + s * this->stride();
                T* target = sums + s * kHeight + row;
                switch (count) {
                    case 1: block<4, 1>(panel, x, target); break;
                    case 2: block<2, 2>(panel, x, target); break;
                    case 3: (tile.count == 3 ? block<2, 3>(panel, x, target) : block<1, 3>(panel, x, target)); break;
                    case 4: block<1, 4>(panel, x, target); break;
                    case 5: block<1, 5>(panel, x, target); break;
                    default: block<1, 6>(panel, x, target);
                }
                s += count;
            }
        }
    }

private:
    template <int Panels, int Sequences>
    void block(const T* panel, const T* x, T* sums) const {
        const Index units = this->units_, stride = this->stride();
        Vec<T> sum[Sequences][2 * Panels] = {};
        for (Index column = 0; column < units; ++column, panel += kPanel) {
            ESN_UNROLL for (int s = 0; s < Sequences; ++s) {
                const Vec<T> value = splat(x[s * stride + column]);
                ESN_UNROLL for (int v = 0; v < 2 * Panels; ++v) {
                    sum[s][v] = fma(load(panel + v / 2 * kPanel * units + v % 2 * kLanes<T>), value, sum[s][v]);
                }
            }
        }
        ESN_UNROLL for (int s = 0; s < Sequences; ++s) {
            ESN_UNROLL for (int v = 0; v < 2 * Panels; ++v) store(sums + s * kHeight + v * kLanes<T>, sum[s][v]);
        }
    }

    Buffer<T> panels_;
};

}  // namespace
}  // namespace esn
