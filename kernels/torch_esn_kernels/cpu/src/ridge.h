// A small ridge regression from its rows to its weights. In separate calls of BLAS and LAPACK it takes twice as long.
#pragma once

#include "gram.h"
#include "rules.h"

namespace esn {
namespace {

template <class T>
class Ridge {
public:
    explicit Ridge(const RidgeCall& call)
        : call_(call),
          features_(call.features),
          width_(call.features + call.outputs),
          stride_(round_up(width_, kLanes<double>) + kBlock),
          mean_(width_),
          system_(features_ * stride_) {}

    // False if alpha does not stand clear of rounding, or if a result is not finite.
    bool solve(Team& team) const {
        if (!pose(team)) return false;
        for (Index row = 0; row < features_; ++row) eliminate(row);
        const Buffer<double> weights(features_);
        bool finite = true;
        for (Index output = 0; output < call_.outputs; ++output) {
            T *weight = call_.weights.at<T>(output), &bias = call_.bias.at<T>()[output];
            for (Index row = features_ - 1; row >= 0; --row) {
                const double later = dot<false>(at(row) + row + 1, weights.data() + row + 1, features_ - row - 1);
                weights[row] = (at(row)[features_ + output] - later) / at(row)[row];
                finite &= std::isfinite(weight[row] = T(weights[row]));
            }
            bias = T(mean_[features_ + output] - dot<false>(weights.data(), mean_.data(), features_));
            finite &= std::isfinite(bias);
        }
        return finite;
    }

private:
    static constexpr int kVectors = 6, kBlock = kVectors * kLanes<double>;

    double* at(Index row) const { return &system_[row * stride_]; }

    // Fills the system with the upper triangle of XᵀX + alpha I, and XᵀY beside it.
    bool pose(Team& team) const {
        const Index outputs = call_.outputs;
        const Buffer<double> sums(width_), cross(features_ * outputs), squares(outputs);
        std::copy_n(call_.x.at<T>(), features_, mean_.data());
        std::copy_n(call_.y.at<double>(), outputs, &mean_[features_]);
        gram<T>({call_.rows, features_, outputs, 1.0 / call_.rows, call_.x, call_.y, {}, {mean_.data()},
                 {sums.data()}, {at(0), {stride_}}, {cross.data(), {outputs}}, {squares.data()}},
                team);
        for (Index column = 0; column < width_; ++column) mean_[column] += sums[column] / call_.rows;
        for (Index row = 0; row < features_; ++row) {
            for (Index column = row + 1; column < features_; ++column) at(row)[column] = at(column)[row];
            std::copy_n(&cross[row * outputs], outputs, at(row) + features_);
            if (!(call_.alpha > call_.least_share * at(row)[row])) return false;
            at(row)[row] += call_.alpha;
        }
        return true;
    }

    // Turns a row into that of Cholesky's factor U, with U⁻ᵀ XᵀY beside it. Left of the diagonal is scrap.
    void eliminate(Index row) const {
        for (Index first = row / kLanes<double> * kLanes<double>; first < width_; first += kBlock) {
            Vec<double> sums[kVectors];
            ESN_UNROLL for (int v = 0; v < kVectors; ++v) sums[v] = load(at(row) + first + v * kLanes<double>);
            for (const double* above = at(0); above != at(row); above += stride_) {
                const Vec<double> factor = splat(-above[row]);
                ESN_UNROLL for (int v = 0; v < kVectors; ++v) {
                    sums[v] = fma(factor, load(above + first + v * kLanes<double>), sums[v]);
                }
            }
            ESN_UNROLL for (int v = 0; v < kVectors; ++v) store(at(row) + first + v * kLanes<double>, sums[v]);
        }
        const double scale = 1 / std::sqrt(at(row)[row]);
        for (Index column = row; column < width_; ++column) at(row)[column] *= scale;
    }

    const RidgeCall& call_;
    const Index features_, width_, stride_;
    const Buffer<double> mean_, system_;
};

template <class T>
void ridge(const RidgeCall& call, Team& team) {
    *call.solved.at<bool>() = call.rows > 0 && Ridge<T>(call).solve(team);
}

}  // namespace
}  // namespace esn
