// A bank of small reservoirs, pooled as it runs; `pooling.py` defines it. A lane holds a sequence. One member at a
// time fills a stretch of steps in a ring that reaches back by its dilation, and the stretch is pooled from the cache.
#pragma once

#include "activations.h"

namespace esn {
namespace {

constexpr int kMemberUnits = 16;

template <class T>
class BankGroup {
    static constexpr int kWidth = kLanes<T>, kSlot = kMemberUnits * kWidth, kStretch = 32, kChains = 4;
    static constexpr T kLowest = -std::numeric_limits<T>::infinity();
    using Counts = Vec<Integer<T>>;

    struct Tally {
        Counts count, runs, was_above;
        Vec<T> excess, maximum;
    };

public:
    // `sequences` are longest first.
    BankGroup(const BankCall& call, const Index* sequences, int count)
        : call_(call),
          sequences_(sequences),
          count_(count),
          steps_(length(0)),
          input_(call.input_size * steps_ * kWidth),
          averages_(call.reads * steps_ * kWidth),
          signals_(at_least<Index>(call.reads, 1) * kStretch * kWidth),
          ring_(slots(call.max_dilation) * kSlot),
          rest_(kSlot) {}

    // Lays out the input as (channel, time, lane), for the members of one direction.
    void face(bool backward) {
        for (int s = 0; s < count_; ++s) {
            for (Index step = 0, end = length(s); step < end; ++step) {
                const T* row = call_.input.at<T>(sequences_[s], backward ? end - 1 - step : step);
                for (Index k = 0; k < call_.input_size; ++k) input_[(k * steps_ + step) * kWidth + s] = row[k];
            }
        }
    }

    void run(Index member, Team& team, int worker) {
        Tally tallies[kMemberUnits] = {};
        for (Tally& tally : tallies) tally.maximum = splat(kLowest);
        const Index dilation = call_.timing.at<int32_t>(member)[0], size = slots(dilation);
        if (window(member) > 1) average(member);
        for (Index first = 0; first < steps_; first += kStretch) {
            if (first % (64 * kStretch) == 0 && team.stopped(worker)) return;
            const int count = static_cast<int>(at_most<Index>(steps_ - first, kStretch));
            T* stretch = ring_.data() + first % size * kSlot;
            read(member, first, count);
            for (Index i = 0, earlier = at_least<Index>(first - dilation, 0) % size; i < count; ++i) {
                const bool started = first + i >= dilation;
                advance(member, i, started ? ring_.data() + earlier * kSlot : rest_.data(), stretch + i * kSlot);
                if (started && ++earlier == size) earlier = 0;
            }
            if (call_.probes) probe(member, first, count, stretch);
            if (first + count > length(count_ - 1)) blank_ended_lanes(first, count, stretch);
            for (int unit = 0; unit < kMemberUnits; ++unit) {
                pool(tallies[unit], call_.thresholds.at<T>()[member * kMemberUnits + unit], stretch + unit * kWidth, count);
            }
        }
        write(member, tallies);
    }

private:
    Index length(int s) const { return call_.length(sequences_[s]); }
    Index slots(Index dilation) const { return round_up(at_most(dilation, steps_) + 1, kStretch); }

    Index window(Index member) const { return call_.timing.at<int32_t>(member)[4]; }

    const T* channel(Index member, Index k) const {
        return input_.data() + call_.channels.at<int32_t>(member)[k] * steps_ * kWidth;
    }

    // The moving sum is kept in float64, or it would drift, and never forget a spike.
    void average(Index member) const {
        using Wide = typename VectorOf<double, kWidth * sizeof(double)>::type;
        const Index size = window(member);
        for (Index k = 0; k < call_.reads; ++k) {
            const T* u = channel(member, k);
            Wide sum{};
            for (Index step = 0; step < steps_; ++step) {
                const Vec<T> leaving = step < size ? Vec<T>{} : load(u + (step - size) * kWidth);
                sum += __builtin_convertvector(load(u + step * kWidth), Wide) - __builtin_convertvector(leaving, Wide);
                store(averages_.data() + (k * steps_ + step) * kWidth,
                      __builtin_convertvector(sum, Vec<T>) / static_cast<T>(at_most(step + 1, size)));
            }
        }
    }

    // The member's signals over a stretch, as (step, channel, lane).
    void read(Index member, Index first, int count) const {
        const Index first_lag = call_.timing.at<int32_t>(member)[1], second_lag = call_.timing.at<int32_t>(member)[2];
        for (Index k = 0; k < call_.reads; ++k) {
            const T* u = window(member) > 1 ? averages_.data() + k * steps_ * kWidth : channel(member, k);
            for (int i = 0; i < count; ++i) {
                Vec<T> value = difference(u, first + i, first_lag);
                if (second_lag) value -= difference(u, at_least<Index>(first + i - second_lag, 0), first_lag);
                store(signals_.data() + (i * call_.reads + k) * kWidth, value);
            }
        }
    }

    static ESN_INLINE Vec<T> difference(const T* u, Index step, Index lag) {
        const Vec<T> value = load(u + step * kWidth);
        return lag ? value - load(u + at_least<Index>(step - lag, 0) * kWidth) : value;
    }

    ESN_INLINE void advance(Index member, Index i, const T* earlier, T* next) const {
        const Index reads = call_.reads;
        const int32_t* sources = call_.sources.at<int32_t>(member);
        const T *weight = call_.weight.at<T>(member), *bias = call_.bias.at<T>(member);
        const T *input_weight = call_.input_weight.at<T>(member), *signals = signals_.data() + i * reads * kWidth;
        Vec<T> sums[kMemberUnits];
        ESN_UNROLL for (int unit = 0; unit < kMemberUnits; ++unit) sums[unit] = splat(bias[unit]);
        for (Index k = 0; k < reads; ++k) {
            const Vec<T> signal = load(signals + k * kWidth);
            ESN_UNROLL for (int unit = 0; unit < kMemberUnits; ++unit) {
                sums[unit] = fma(splat(input_weight[unit * reads + k]), signal, sums[unit]);
            }
        }
        ESN_UNROLL for (int top = 0; top < kMemberUnits; top += kChains) {
            Pack<T, kChains> values;
            ESN_UNROLL for (int r = 0; r < kChains; ++r) {
                const int entry = 2 * (top + r);
                const Vec<T> sum = fma(splat(weight[entry]), load(earlier + sources[entry] * kWidth), sums[top + r]);
                values.vectors[r] = fma(splat(weight[entry + 1]), load(earlier + sources[entry + 1] * kWidth), sum);
            }
            tanh(values).to(next + top * kWidth);
        }
    }

    void probe(Index member, Index first, int count, const T* stretch) const {
        for (int s = 0; s < count_; ++s) {
            const Index step = call_.probes.at<int64_t>(sequences_[s])[member];
            if (step < first || step >= at_most(first + count, length(s))) continue;
            T* sample = call_.samples.at<T>(sequences_[s]) + member * kMemberUnits;
            for (int unit = 0; unit < kMemberUnits; ++unit) sample[unit] = stretch[(step - first) * kSlot + unit * kWidth + s];
        }
    }

    // Minus infinity leaves every statistic as it is.
    void blank_ended_lanes(Index first, int count, T* stretch) const {
        Counts left{};
        for (int s = 0; s < count_; ++s) left[s] = static_cast<Integer<T>>(std::clamp<Index>(length(s) - first, 0, count));
        for (int i = 0; i < count; ++i) {
            for (T *x = stretch + i * kSlot, *end = x + kSlot; x < end; x += kWidth) {
                store(x, left > i ? load(x) : splat(kLowest));
            }
        }
    }

    // A comparison that holds gives -1.
    static ESN_INLINE void pool(Tally& total, T threshold, const T* x, int count) {
        Tally tally = total;
        Vec<T> excess{};
        for (int i = 0; i < count; ++i) {
            const Vec<T> value = load(x + i * kSlot);
            const Counts above = value > threshold;
            tally.count -= above;
            tally.runs -= above & ~tally.was_above;
            tally.was_above = above;
            excess += at_least(value - threshold, Vec<T>{});
            tally.maximum = at_least(value, tally.maximum);
        }
        tally.excess += excess;
        total = tally;
    }

    void write(Index member, const Tally* tallies) const {
        Counts lengths{};
        for (int s = 0; s < count_; ++s) lengths[s] = static_cast<Integer<T>>(length(s));
        const Vec<T> steps = at_least(__builtin_convertvector(lengths, Vec<T>), splat<T>(1));
        T by_unit[4][kSlot], by_lane[kSlot];
        for (int unit = 0; unit < kMemberUnits; ++unit) {
            const Tally& tally = tallies[unit];
            const Vec<T> count = __builtin_convertvector(tally.count, Vec<T>);
            // The excess keeps a NaN that it has met, and the maximum may have lost it.
            const Vec<T> maximum = tally.excess == tally.excess ? tally.maximum : tally.excess;
            store(by_unit[0] + unit * kWidth, count / steps);
            store(by_unit[1] + unit * kWidth, tally.excess / at_least(count, splat<T>(1)));
            store(by_unit[2] + unit * kWidth, __builtin_convertvector(tally.runs, Vec<T>) / steps);
            store(by_unit[3] + unit * kWidth, lengths > 0 ? maximum : Vec<T>{});
        }
        for (int kind = 0; kind < 4; ++kind) {
            for (int unit = 0; unit < kMemberUnits; unit += kWidth) {
                transpose(by_lane + unit, kMemberUnits, by_unit[kind] + unit * kWidth, kWidth);
            }
            for (int s = 0; s < count_; ++s) {
                copy(call_.statistics.at<T>(sequences_[s], kind) + member * kMemberUnits, by_lane + s * kMemberUnits,
                     kMemberUnits);
            }
        }
    }

    const BankCall& call_;
    const Index* const sequences_;
    const int count_;
    const Index steps_;
    const Buffer<T> input_, averages_, signals_, ring_, rest_;
};

inline void check_range(const char* name, const int32_t* values, Index count, Index stride, Index low, Index high) {
    for (Index i = 0; i < count; ++i) {
        const int32_t value = values[i * stride];
        if (value < low || value > high) reject("a bank's %s must lie in [%td, %td], got %d", name, low, high, value);
    }
}

inline void check_bank(const BankCall& call) {
    if (call.steps >= Index(1) << 31) reject("one call takes fewer than 2^31 steps, got %td", call.steps);
    if (call.max_dilation < 1) reject("max_dilation must be at least 1, got %td", call.max_dilation);
    for (Index sequence = 0; sequence < call.batch; ++sequence) {
        const Index length = call.length(sequence);
        if (length < 0 || length > call.steps) reject("lengths must lie in [0, %td], got %td", call.steps, length);
    }
    if (call.members == 0) return;
    const int32_t* timing = call.timing.at<int32_t>();
    check_range("sources", call.sources.at<int32_t>(), call.members * kMemberUnits * 2, 1, 0, kMemberUnits - 1);
    check_range("channels", call.channels.at<int32_t>(), call.members * call.reads, 1, 0, call.input_size - 1);
    check_range("dilations", timing, call.members, 5, 1, call.max_dilation);
    for (const int lag : {1, 2}) check_range("lags", timing + lag, call.members, 5, 0, call.max_dilation);
    check_range("windows", timing + 4, call.members, 5, 1, call.max_dilation);
    check_range("directions", timing + 3, call.members, 5, 0, 1);
}

// A task is a group of sequences, a direction, and so large a share of the members as keeps all threads busy.
template <class T>
void pooled_bank(const BankCall& call, Team& team) {
    check_bank(call);
    if (call.batch == 0 || call.members == 0) return;
    const std::vector<Index> sequences = call.longest_first();
    const Index groups = ceil_div(call.batch, kLanes<T>), shares = at_most(ceil_div(2 * team.size(), groups), call.members);
    team.for_each(team.size(), groups * 2 * shares, [&](int worker, int64_t task) {
        const Index first = task / (2 * shares) * kLanes<T>, backward = task % 2;
        BankGroup<T> group(call, &sequences[first], static_cast<int>(at_most<Index>(call.batch - first, kLanes<T>)));
        group.face(backward);
        for (Index member = 0, turn = task / 2; member < call.members; ++member) {
            if (call.timing.at<int32_t>(member)[3] == backward && turn++ % shares == 0) group.run(member, team, worker);
        }
    });
}

}  // namespace
}  // namespace esn
