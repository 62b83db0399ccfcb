// The gradient of the stored values, of W and of any carry. All steps of all sequences are independent samples, one a lane.
#pragma once

#include "plan.h"

namespace esn {
namespace {

template <class T>
class WeightGradient {
public:
    static constexpr int kVectors = 8, kBlock = kVectors * kLanes<T>;

    WeightGradient(const Matrix<T>& matrix, const WeightGradientCall& call)
        : matrix_(matrix), call_(call), previous_(matrix.units * kBlock) {}

    // Adds the samples [first, first + count) to `sums`, for a count of at most kBlock.
    void add_block(Index first, int count, double* sums) const {
        const T *drives[kBlock], *states[kBlock];
        for (int sample = 0; sample < count; ++sample) {
            const Index sequence = (first + sample) / call_.steps, step = (first + sample) % call_.steps;
            drives[sample] = call_.grad_drive.at<T>(sequence, step);
            states[sample] = step > 0 ? call_.states.at<T>(sequence, step - 1) : call_.state.at<T>(sequence);
        }
        for (Index unit = 0; unit < matrix_.units; unit += kLanes<T>) {
            to_lanes(&previous_[unit * kBlock], states, count, unit, matrix_.units);
        }
        alignas(kCacheLine) T drive[kLanes<T> * kBlock];
        for (Index row = 0, height = call_.network.height(); row < height; ++row) {
            if (row % kLanes<T> == 0) to_lanes(drive, drives, count, row, height);
            add_row(row, drive + row % kLanes<T> * kBlock, sums);
        }
    }

private:
    // target[u * kBlock + sample] = samples[sample][first + u], for a vector of units; zero past `count`.
    void to_lanes(T* target, const T* const* samples, int count, Index first, Index end) const {
        const Index size = at_most<Index>(end - first, kLanes<T>);
        if (size < kLanes<T> || count < kBlock) {
            for (Index u = 0; u < size; ++u) {
                for (int s = 0; s < kBlock; ++s) target[u * kBlock + s] = s < count ? samples[s][first + u] : 0;
            }
            return;
        }
        for (int s = 0; s < kBlock; s += kLanes<T>) {
            Vec<T> rows[kLanes<T>];
            ESN_UNROLL for (int r = 0; r < kLanes<T>; ++r) rows[r] = load(samples[s + r] + first);
            transpose_rounds<T>(rows);
            ESN_UNROLL for (int r = 0; r < kLanes<T>; ++r) store(target + r * kBlock + s, rows[r]);
        }
    }

    ESN_INLINE void add_row(Index row, const T* drive, double* sums) const {
        Vec<T> left[kVectors];
        ESN_UNROLL for (int v = 0; v < kVectors; ++v) left[v] = load(drive + v * kLanes<T>);
        for (Index entry = matrix_.starts[row], end = matrix_.starts[row + 1]; entry < end; ++entry) {
            const T* right = &previous_[Index(matrix_.columns[entry]) * kBlock];
            Vec<T> sum[2] = {};
            ESN_UNROLL for (int v = 0; v < kVectors; ++v) {
                sum[v % 2] = fma(left[v], load(right + v * kLanes<T>), sum[v % 2]);
            }
            sums[entry] += sum_lanes<T>(sum[0] + sum[1]);
        }
    }

    const Matrix<T> matrix_;
    const WeightGradientCall& call_;
    const Buffer<T> previous_;
};

template <class T>
void weight_gradient(const WeightGradientCall& call, Team& team) {
    constexpr int block = WeightGradient<T>::kBlock;
    const Matrix<T> matrix = checked_matrix<T>(call);
    const Index samples = call.batch * call.steps, blocks = ceil_div(samples, block), entries = call.network.entries;
    // Each share has sums of its own, so the result does not depend on which thread takes it. With two
    // blocks a share or more, the scratch memory is no larger than the states.
    const double worthwhile = 8.0 * blocks * (entries + matrix.units) / kCyclesWorthAThread;
    const int shares = static_cast<int>(std::clamp<double>(at_most<double>(worthwhile, blocks / 2), 1, team.size()));
    const Buffer<double> sums(shares * entries);
    team.for_each(shares, shares, [&](int worker, int64_t share) {
        const WeightGradient<T> gradient(matrix, call);
        for (Index first = share * block; first < samples && !team.stopped(worker); first += shares * block) {
            const int count = static_cast<int>(at_most<Index>(samples - first, block));
            gradient.add_block(first, count, &sums[share * entries]);
        }
    });
    for (int share = 1; share < shares; ++share) add(sums.data(), &sums[share * entries], entries);
    for (Index entry = 0; entry < entries; ++entry) call.gradient.at<T>()[entry] = T(sums[entry]);
}

}  // namespace
}  // namespace esn
