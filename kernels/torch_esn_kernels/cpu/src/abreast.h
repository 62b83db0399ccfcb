// The commonest batched run, with one sequence a lane from start to end. The general loop transposes twice a
// step and takes the product and the activation in turn; here they overlap, and only results are transposed.
// The arithmetic is that of `Cell`, bit for bit.
#pragma once

#include "rules.h"

namespace esn {
namespace {

template <class T, int Vectors>
class Abreast {
    static constexpr int kWidth = Vectors * kLanes<T>, kHeight = 4 / Vectors, kLine = kCacheLine / sizeof(T);

    // All that a packed row needs beside its recurrent weights and any input weights past the first.
    struct Row {
        T bias, retain, gain, input_weight;
        uint32_t offset;  // of its unit in a state
    };

public:
    Abreast(const Matrix<T>& matrix, const RecurrenceCall& call)
        : call_(call),
          units_(matrix.units),
          zero_(round_up(units_, 16)),
          other_channels_(at_least<Index>(call.network.channels - 1, 0)),
          slices_(matrix, zero_, kWidth),
          carry_(matrix.carry ? new Slices<T, kHeight>(*matrix.carry, zero_, kWidth, &matrix) : nullptr),
          rows_(zero_),
          other_weights_(zero_ * other_channels_) {
        const Network& network = call.network;
        for (Index row = 0; row < round_up(units_, kHeight); ++row) {
            const Index unit = slices_.unit(row);
            Row& own = rows_[row];
            own.offset = static_cast<uint32_t>(unit * kWidth);
            if (unit >= units_) continue;
            own.bias = network.bias.at<T>()[unit];
            own.retain = network.retain.at<T>()[unit];
            own.gain = network.gain.at<T>()[unit];
            if (network.channels == 0) continue;
            const T* weights = network.input_weight.at<T>(unit);
            own.input_weight = weights[0];
            std::copy_n(weights + 1, other_channels_, other_weights_.data() + row * other_channels_);
        }
    }

    // Has the interface of the general `Group`. A lane that has ended runs on, unheeded.
    class Group {
    public:
        Group(const Abreast& shared, const Index* sequences, int count)
            : shared_(shared),
              call_(shared.call_),
              sequences_(sequences),
              running_(count),
              size_((shared.zero_ + 1) * kWidth),
              states_(2 * size_),
              discarded_(shared.units_) {
            for (int s = 0; s < count; ++s) {
                const T* start = call_.state.at<T>(sequences[s]);
                for (Index unit = 0; unit < shared.units_; ++unit) states_[unit * kWidth + s] = start[unit];
            }
            after_step(-1);
        }

        Index steps() const { return call_.length(sequences_[0]); }
        Index tiles() const { return ceil_div(shared_.units_, kTile<T>); }
        Index sums_size() const { return (kTile<T> + 1 + shared_.other_channels_) * kWidth; }

        void advance(Index step, Index first_tile, Index end_tile, T* scratch) const {
            T* input = scratch + kTile<T> * kWidth;
            for (int s = 0; s < running_; ++s) {
                const T* own = call_.input.at<T>(sequences_[s], step);
                for (Index k = 0; k < call_.network.channels; ++k) input[k * kWidth + s] = own[k];
            }
            if (shared_.carry_) {
                ESN_WITH_ACTIVATION(call_.network.activation, advance<F, true>(step, first_tile, end_tile, input, scratch));
            } else {
                ESN_WITH_ACTIVATION(call_.network.activation, advance<F, false>(step, first_tile, end_tile, input, scratch));
            }
        }

        void after_step(Index step) {
            for (; running_ > 0 && call_.length(sequences_[running_ - 1]) <= step + 1; --running_) {
                const Index sequence = sequences_[running_ - 1];
                const T* lane = state(step + 1) + running_ - 1;
                T* final = call_.final.at<T>(sequence);
                for (Index unit = 0; unit < shared_.units_; ++unit) final[unit] = lane[unit * kWidth];
                clear_padding<T>(call_.states, call_, sequence);
                clear_padding<T>(call_.activated, call_, sequence);
            }
        }

        void end() const {}

        T* state(Index step) const { return states_.data() + step % 2 * size_; }

    private:
        // Where each lane's values of a step go.
        void find_targets(T** targets, const Operand& result, Index step) const {
            for (int s = 0; s < kWidth; ++s) {
                targets[s] = s < running_ ? result.at<T>(sequences_[s], step) : discarded_.data();
            }
        }

        template <Activation F, bool Carries>
        void advance(Index step, Index first_tile, Index end_tile, const T* input, T* activated) const {
            const bool keeps_states(call_.states), keeps_activated(call_.activated);
            T *state_targets[kWidth], *activated_targets[kWidth];
            if (keeps_states) find_targets(state_targets, call_.states, step);
            if (keeps_activated) find_targets(activated_targets, call_.activated, step);
            const T* x = state(step);
            T* next = state(step + 1);
            for (Index tile = first_tile; tile < end_tile; ++tile) {
                const Index top = tile * kTile<T>, bottom = at_most(top + kTile<T>, shared_.units_);
                // Results are written soon after their rows are done, since a burst of stores would stall.
                const Index stride = shared_.slices_.shuffled[tile] ? kTile<T> : 2 * kLine;
                for (Index first = top; first < bottom; first += stride) {
                    const Index end = at_most(first + stride, bottom);
                    for (Index row = first; row < end; row += kHeight) {
                        if (keeps_states) fetch_ahead(state_targets, row);
                        if (keeps_activated) fetch_ahead(activated_targets, row);
                        update<F, Carries>(row, x, input, next, keeps_activated ? activated : nullptr);
                    }
                    if (keeps_states) write(state_targets, first, end, next + first * kWidth);
                    if (keeps_activated) write(activated_targets, first, end, activated + (first - top) * kWidth);
                }
            }
        }

        // One slice of packed rows. `activated`, if given, holds a tile.
        template <Activation F, bool Carries>
        ESN_INLINE void update(std::size_t first, const T* x, const T* input, T* next, T* activated) const {
            const auto& slices = shared_.slices_;
            const Index* start = &slices.starts[first / kHeight];
            const Row* rows = &shared_.rows_[first];
            Vec<T> sums[kHeight][Vectors] = {};
            add_slice<T>(sums, x, &slices.slots[start[0]], &slices.slots[start[1]]);
            for (Index k = 0, channels = shared_.other_channels_; k < channels; ++k) {
                ESN_UNROLL for (int i = 0; i < kHeight * Vectors; ++i) {
                    const int r = i / Vectors, v = i % Vectors;
                    const T weight = shared_.other_weights_[(first + r) * channels + k];
                    sums[r][v] = fma(splat(weight), load(input + (k + 1) * kWidth + v * kLanes<T>), sums[r][v]);
                }
            }
            Pack<T, kHeight * Vectors> values;
            ESN_UNROLL for (int i = 0; i < kHeight * Vectors; ++i) {
                const int r = i / Vectors, v = i % Vectors;
                const Vec<T> lanes = load(input + v * kLanes<T>);
                values.vectors[i] = sums[r][v] + fma(splat(rows[r].input_weight), lanes, splat(rows[r].bias));
            }
            values = activate<F>(values);
            Vec<T> carried[kHeight][Vectors] = {};
            if constexpr (Carries) {
                const auto& carry = *shared_.carry_;
                const Index* bounds = &carry.starts[first / kHeight];
                add_slice<T>(carried, x, &carry.slots[bounds[0]], &carry.slots[bounds[1]]);
            }
            ESN_UNROLL for (int r = 0; r < kHeight; ++r) {
                const Row row = rows[r];
                ESN_UNROLL for (int v = 0; v < Vectors; ++v) {
                    const Vec<T> retained = row.retain * (Carries ? carried[r][v] : load(x + row.offset + v * kLanes<T>));
                    store(next + row.offset + v * kLanes<T>, fma(splat(row.gain), values[r * Vectors + v], retained));
                }
            }
            if (!activated) return;
            ESN_UNROLL for (int i = 0; i < kHeight * Vectors; ++i) {
                store(activated + rows[i / Vectors].offset % (kTile<T> * kWidth) + i % Vectors * kLanes<T>, values[i]);
            }
        }

        // A few of the lines that `write` will soon fill, so that the wait for memory overlaps the arithmetic.
        ESN_INLINE void fetch_ahead(T* const* targets, std::size_t row) const {
            constexpr int share = ceil_div(kWidth * kHeight, kLine);
            targets += row % kLine / kHeight * share;
            ESN_UNROLL for (int s = 0; s < share; ++s) prefetch(targets[s], row / kLine * kLine + 2 * kLine);
        }

        // The units [first, end), from `lanes`, which starts at unit `first`.
        __attribute__((noinline)) void write(T* const* targets, Index first, Index end, const T* lanes) const {
            const int running = running_;
            for (; first + kLanes<T> <= end; first += kLanes<T>, lanes += kLanes<T> * kWidth) {
                for (Index s = 0; s < running; s += kLanes<T>) {
                    Vec<T> square[kLanes<T>];
                    ESN_UNROLL for (int r = 0; r < kLanes<T>; ++r) square[r] = load(lanes + r * kWidth + s);
                    transpose_rounds<T>(square);
                    ESN_UNROLL for (int r = 0; r < kLanes<T>; ++r) store(targets[s + r] + first, square[r]);
                }
            }
            for (; first < end; ++first, lanes += kWidth) {
                for (int s = 0; s < running; ++s) targets[s][first] = lanes[s];
            }
        }

        const Abreast& shared_;
        const RecurrenceCall& call_;
        const Index* const sequences_;
        int running_;
        const Index size_;
        const Buffer<T> states_, discarded_;
    };

private:
    const RecurrenceCall& call_;
    const Index units_, zero_, other_channels_;
    const Slices<T, kHeight> slices_;
    const std::unique_ptr<const Slices<T, kHeight>> carry_;  // in the same order of rows
    const Buffer<Row> rows_;
    const Buffer<T> other_weights_;
};

template <class T, int Vectors>
void run_abreast(const Matrix<T>& matrix, const RecurrenceCall& call, const Plan& plan, Team& team) {
    const Abreast<T, Vectors> shared(matrix, call);
    run_groups<T>(call, plan, team, [&](const Index* sequences, int count) {
        return typename Abreast<T, Vectors>::Group(shared, sequences, count);
    });
}

}  // namespace
}  // namespace esn
