// The recurrence with weighted sums over time in place of its states. It wraps the groups of a plain run.
#pragma once

#include "abreast.h"

namespace esn {
namespace {

// Partial sums join the float64 result this often, which keeps the rounding of a long sum small.
constexpr Index kStepsInAPartialSum = 128;

// Memory: the state, and then each partial sum.
template <class T>
class SummingRule final : public Rule<T> {
public:
    explicit SummingRule(const SumsCall& call) : call_(call), plain_(call), size_(plain_.memory_size()) {}

    Index memory_size() const override { return (1 + call_.count) * size_; }
    Index steps(Index sequence) const override { return plain_.steps(sequence); }
    void begin(Index sequence, T* memory) const override { plain_.begin(sequence, memory); }
    void end(Index sequence, const T* memory) const override { plain_.end(sequence, memory); }

    void advance(Index sequence, Index step, Index first, int size, T* sums, T* memory) const override {
        plain_.advance(sequence, step, first, size, sums, memory);
        const bool hands_over = (step + 1) % kStepsInAPartialSum == 0 || step + 1 == steps(sequence);
        for (Index index = 0; index < call_.count; ++index) {
            const T weight = call_.weights.at<T>(sequence, index)[step];
            T* partial = memory + (1 + index) * size_ + first;
            for (int i = 0; weight != 0 && i < size; i += kLanes<T>) {
                store(partial + i, fma(splat(weight), load(memory + first + i), load(partial + i)));
            }
            if (!hands_over) continue;
            double* sum = call_.sums.at<double>(sequence, index) + first;
            for (int i = 0; i < size; ++i) sum[i] += std::exchange(partial[i], 0);
        }
    }

private:
    const SumsCall& call_;
    const RecurrenceRule<T> plain_;
    const Index size_;
};

// A group of `Abreast`, with partial sums that have one sequence a lane, as its states do.
template <class T, int Vectors>
class SummingGroup {
    static constexpr int kWidth = Vectors * kLanes<T>;

public:
    SummingGroup(const Abreast<T, Vectors>& shared, const SumsCall& call, const Index* sequences, int count)
        : plain_(shared, sequences, count),
          call_(call),
          sequences_(sequences),
          count_(count),
          partial_(call.count * call.network.units * kWidth) {}

    Index steps() const { return plain_.steps(); }
    Index tiles() const { return plain_.tiles(); }
    Index sums_size() const { return plain_.sums_size(); }
    void end() const {}

    void advance(Index step, Index first_tile, Index end_tile, T* scratch) const {
        plain_.advance(step, first_tile, end_tile, scratch);
        const Index end = at_most(end_tile * kTile<T>, call_.network.units) * kWidth;
        const T* x = plain_.state(step + 1);
        for (Index index = 0; index < call_.count; ++index) {
            T weights[kWidth] = {};
            for (int s = 0; s < count_; ++s) weights[s] = step < length(s) ? weight(s, index, step) : 0;
            if (std::count(weights, weights + kWidth, T(0)) == kWidth) continue;
            const auto factors = Pack<T, Vectors>::from(weights);
            T* own = partial(index);
            for (Index i = first_tile * kTile<T> * kWidth; i < end; i += kWidth) {
                fma(factors, Pack<T, Vectors>::from(x + i), Pack<T, Vectors>::from(own + i)).to(own + i);
            }
        }
    }

    // A lane that has ended runs on, but nothing more of it is handed over.
    void after_step(Index step) {
        plain_.after_step(step);
        const bool due = (step + 1) % kStepsInAPartialSum == 0;
        for (int s = 0; s < count_; ++s) {
            if (step + 1 == length(s) || (due && step < length(s))) hand_over(s);
        }
    }

private:
    Index length(int s) const { return call_.length(sequences_[s]); }
    T weight(int s, Index index, Index step) const { return call_.weights.at<T>(sequences_[s], index)[step]; }
    T* partial(Index index) const { return partial_.data() + index * call_.network.units * kWidth; }

    void hand_over(int s) const {
        for (Index index = 0; index < call_.count; ++index) {
            double* sum = call_.sums.at<double>(sequences_[s], index);
            T* lane = partial(index) + s;
            for (Index unit = 0; unit < call_.network.units; ++unit) sum[unit] += std::exchange(lane[unit * kWidth], 0);
        }
    }

    typename Abreast<T, Vectors>::Group plain_;
    const SumsCall& call_;
    const Index* const sequences_;
    const int count_;
    const Buffer<T> partial_;
};

template <class T, int Vectors>
void sum_abreast(const Matrix<T>& matrix, const SumsCall& call, const Plan& plan, Team& team) {
    const Abreast<T, Vectors> shared(matrix, call);
    run_groups<T>(call, plan, team, [&](const Index* sequences, int count) {
        return SummingGroup<T, Vectors>(shared, call, sequences, count);
    });
}

template <class T>
void pooled_sums(const SumsCall& call, Team& team) {
    const Matrix<T> matrix = checked_matrix<T>(call);
    if (call.batch == 0) return;
    const Plan plan = make_plan(matrix, call, team.size());
    if (plan.method == Method::narrow_lanes) return sum_abreast<T, 1>(matrix, call, plan, team);
    if (plan.method == Method::wide_lanes) return sum_abreast<T, 2>(matrix, call, plan, team);
    run(matrix, SummingRule<T>(call), call, plan, team);
}

}  // namespace
}  // namespace esn
