// A closed loop through several networks in series, whose readout may learn by recursive least squares.
#pragma once

#include "rules.h"

namespace esn {
namespace {

// Memory: the state, which is also copied to the circuit's values for later stages and the readout.
template <class T>
class StageRule final : public Rule<T> {
public:
    StageRule(const CircuitCall& call, const Stage& stage) : call_(call), stage_(stage), cell_(stage.network) {}

    Index memory_size() const override { return cell_.size; }
    Index steps(Index) const override { return call_.steps; }

    void begin(Index sequence, T* memory) const override {
        copy(memory, call_.values.at<T>(sequence) + stage_.place, stage_.network.units);
    }

    void advance(Index sequence, Index, Index first, int size, T* sums, T* memory) const override {
        T* values = call_.values.at<T>(sequence);
        cell_.update(values + stage_.source, first, size, sums, memory + first);
        copy(values + stage_.place + first, memory + first, size);
    }

    void end(Index, const T*) const override {}

private:
    const CircuitCall& call_;
    const Stage& stage_;
    const Cell<T> cell_;
};

// What the groups of a call share of one stage, planned for groups of `count` sequences.
template <class T>
struct PreparedStage {
    PreparedStage(const CircuitCall& call, const Stage& stage, Index count)
        : alone{stage.network, count, call.steps, {}},
          matrix(checked_matrix<T>(alone)),
          plan(make_plan(matrix, alone, 1)),
          products(matrix, plan.method),
          rule(call, stage) {}

    const Call alone;
    const Matrix<T> matrix;
    const Plan plan;
    const Products<T> products;
    const StageRule<T> rule;
};

template <class T>
using PreparedStages = std::vector<std::unique_ptr<const PreparedStage<T>>>;

// Sequences that step together through every stage. Each stage needs the whole of those before it, so to the
// time loop the chain is a single tile.
template <class T>
class Chain {
public:
    Chain(const CircuitCall& call, const PreparedStages<T>& stages, const Index* sequences, int count)
        : call_(call), sequences_(sequences), count_(count), features_(call.features) {
        for (const auto& stage : stages) {
            groups_.emplace_back(new Group<T>(stage->products, stage->rule, stage->matrix.units, sequences, count));
            sums_size_ = at_least(sums_size_, groups_.back()->sums_size());
        }
    }

    Index steps() const { return call_.steps; }
    Index tiles() const { return 1; }
    Index sums_size() const { return sums_size_; }

    void advance(Index step, Index, Index, T* sums) const {
        for (int s = 0; s < count_; ++s) feed(sequences_[s], step);
        for (const auto& group : groups_) group->advance(step, 0, group->tiles(), sums);
    }

    void after_step(Index step) const {
        for (int s = 0; s < count_; ++s) {
            tap(sequences_[s], features_.data());
            for (Index l = 0; l < call_.output_size; ++l) emit(sequences_[s], step, l, features_.data());
        }
    }

    void end() const {}

    void tap(Index sequence, double* features) const {
        const T* values = call_.values.at<T>(sequence);
        double* next = features;
        for (const auto& [first, end] : call_.taps) {
            for (Index i = first; i < end; ++i) *next++ = values[i];
        }
        for (Index i = 0; next + i < features + call_.features; ++i) next[i] = features[i] * features[i];
    }

    // Writes one output, and gives it as it was before its activation.
    double emit(Index sequence, Index step, Index l, const double* features) const {
        const double sum = call_.bias.at<double>()[l] + dot<false>(call_.weight.at<double>(l), features, call_.features);
        T& output = call_.outputs.at<T>(sequence, step)[l];
        ESN_WITH_ACTIVATION(call_.output_activation, output = T(activate<F>(Pack<double, 1>(sum)).vectors[0][0]));
        return sum;
    }

private:
    void feed(Index sequence, Index step) const {
        for (Index k = 0; k < call_.channels; ++k) {
            double signal = call_.input.at<T>(sequence, step)[k];
            if (step > 0) {
                signal += dot<false>(call_.wiring.at<T>(k), call_.outputs.at<T>(sequence, step - 1), call_.output_size);
            }
            call_.values.at<T>(sequence)[k] = T(signal);
        }
    }

    const CircuitCall& call_;
    const Index* const sequences_;
    const int count_;
    const Buffer<double> features_;
    std::vector<std::unique_ptr<const Group<T>>> groups_;
    Index sums_size_ = 0;
};

// Potter's update of the root S, with z = Sᵀ (φ - mean). The output that is fed back was predicted before its
// step's update, so the next features are known by then, and one sweep over S both updates it and finds the next z.
template <class T>
class Learner {
public:
    // The bands depend on the size alone, so that the number of threads leaves the bits as they are.
    Learner(const CircuitCall& call, const PreparedStages<T>& stages)
        : bands(std::clamp<Index>(call.features / kBandRows, 1, kMostBands)),
          call_(call),
          size_(call.features),
          stride_(round_up(size_, kCacheLine / sizeof(double))),
          chain_(call, stages, &sequence_, 1),
          sums_(chain_.sums_size()),
          deviation_(size_),
          z_(size_),
          next_z_(bands * stride_),
          errors_(call.output_size) {}

    // Runs the stages, and leaves the deviation for the coming sweep.
    void look(Index step) {
        chain_.advance(step, 0, 1, sums_.data());
        chain_.tap(0, deviation_.data());
        for (Index i = 0; i < size_; ++i) deviation_[i] -= call_.mean.at<double>()[i];
    }

    void sweep(Index band) const {
        double* next_z = &next_z_[band * stride_];
        std::fill_n(next_z, size_, 0.0);
        const Index end = size_ * (band + 1) / bands;
        Index row = size_ * band / bands;
        for (; row + kRows <= end; row += kRows) update<kRows>(row, next_z);
        for (; row < end; ++row) update<1>(row, next_z);
    }

    // Predicts, and prepares the update that the next sweep makes.
    void predict(Index step) {
        const double *rates = call_.rates.at<double>(step), share = rates[0], strength = rates[1];
        for (Index l = 0; l < call_.output_size; ++l) {
            const double target = call_.targets.at<double>(step)[l];
            errors_[l] = target - chain_.emit(0, step, l, deviation_.data());
            double& bias = call_.bias.at<double>()[l];
            bias += share * (target - bias);
        }
        for (Index i = 0; i < size_; ++i) call_.mean.at<double>()[i] += share * deviation_[i];
        copy(z_.data(), next_z_.data(), size_);
        for (Index band = 1; band < bands; ++band) add(z_.data(), &next_z_[band * stride_], size_);
        const double variance = 1 + strength * dot<false>(z_.data(), z_.data(), size_);
        growth_ = rates[2], gain_ = strength / variance, shrink_ = -growth_ / (1 + 1 / __builtin_sqrt(variance));
    }

    const Index bands;

private:
    static constexpr Index kBandRows = 128, kMostBands = 32;
    static constexpr int kRows = 4, kWidth = kLanes<double>;

    template <int Rows>
    void update(Index first, double* next_z) const {
        const Index size = size_, whole = size / kWidth * kWidth;
        const double *z = z_.data(), growth = growth_;
        double *rows[Rows], steps[Rows], deviations[Rows];
        Vec<double> sums[Rows] = {};
        ESN_UNROLL for (int r = 0; r < Rows; ++r) rows[r] = call_.root.at<double>(first + r);
        for (Index j = 0; j < whole; j += kWidth) {
            ESN_UNROLL for (int r = 0; r < Rows; ++r) sums[r] = fma(load(rows[r] + j), load(z + j), sums[r]);
        }
        ESN_UNROLL for (int r = 0; r < Rows; ++r) {
            double sum = sum_lanes<double>(sums[r]);
            for (Index j = whole; j < size; ++j) sum += rows[r][j] * z[j];
            for (Index l = 0; l < call_.output_size; ++l) call_.weight.at<double>(l)[first + r] += errors_[l] * (gain_ * sum);
            steps[r] = shrink_ * (gain_ * sum), deviations[r] = deviation_[first + r];
        }
        for (Index j = 0; j < whole; j += kWidth) {
            const Vec<double> along = load(z + j);
            Vec<double> next = load(next_z + j);
            ESN_UNROLL for (int r = 0; r < Rows; ++r) {
                const Vec<double> updated = fma(splat(steps[r]), along, growth * load(rows[r] + j));
                store(rows[r] + j, updated);
                next = fma(splat(deviations[r]), updated, next);
            }
            store(next_z + j, next);
        }
        for (Index j = whole; j < size; ++j) {
            for (int r = 0; r < Rows; ++r) {
                rows[r][j] = steps[r] * z[j] + growth * rows[r][j];
                next_z[j] += deviations[r] * rows[r][j];
            }
        }
    }

    const CircuitCall& call_;
    const Index size_, stride_, sequence_ = 0;
    const Chain<T> chain_;
    const Buffer<T> sums_;
    const Buffer<double> deviation_, z_, next_z_, errors_;
    double growth_ = 1, gain_ = 0, shrink_ = 0;  // The first sweep has nothing to update.
};

template <class T>
void learn(const CircuitCall& call, const PreparedStages<T>& stages, Team& team) {
    Learner<T> learner(call, stages);
    const int parts = static_cast<int>(at_most<Index>(learner.bands, team.size()));
    learner.look(0);
    team.in_lockstep(
        parts, call.steps + 1,
        [&](int64_t, int part) {
            for (Index band = learner.bands * part / parts; band < learner.bands * (part + 1) / parts; ++band) {
                learner.sweep(band);
            }
        },
        [&](int64_t step) {
            if (step < call.steps) learner.predict(step);
            if (step + 1 < call.steps) learner.look(step + 1);
        });
}

template <class T>
void circuit(const CircuitCall& call, Team& team) {
    const Index batch = at_least<Index>(call.batch, 1);
    const Index groups = at_most(round_up(ceil_div(batch, kLanes<T>), team.size()), batch);
    PreparedStages<T> stages;
    double step_cycles = 60 + double(call.output_size) * call.features;
    for (const Stage& stage : call.stages) {
        stages.emplace_back(new PreparedStage<T>(call, stage, ceil_div(batch, groups)));
        step_cycles += stages.back()->plan.step_cycles + double(stage.network.units) * stage.network.channels / kLanes<T>;
    }
    if (call.batch == 0 || call.steps == 0) return;
    if (call.rates) return learn(call, stages, team);
    const double cycles = step_cycles * call.steps * groups;
    const int workers = static_cast<int>(std::clamp<double>(cycles / kCyclesWorthAThread, 1, team.size()));
    const Plan plan{Method::plain, groups, workers, false, step_cycles, cycles};
    run_groups<T>(call, plan, team, [&](const Index* sequences, int count) { return Chain<T>(call, stages, sequences, count); });
}

}  // namespace
}  // namespace esn
