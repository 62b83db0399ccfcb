// The recurrence, its adjoint and the closed loop, as rules for the time loop.
#pragma once

#include "activations.h"
#include "driver.h"

namespace esn {
namespace {

// A copy of one value for each unit, padded to whole vectors.
template <class T>
Buffer<T> padded(const Operand& source, Index units) {
    Buffer<T> result(round_up(units, kLanes<T>));
    copy(result.data(), source.at<T>(), units);
    return result;
}

// A tile of a (batch, time, units) tensor. The next tile is fetched meanwhile: a group interleaves more
// streams than the hardware follows.
template <class T>
ESN_INLINE T* streamed(const Operand& tensor, Index sequence, Index step, Index first) {
    T* tile = tensor.at<T>(sequence, step) + first;
    ESN_UNROLL for (Index ahead = kTile<T>; ahead < 2 * kTile<T>; ahead += kCacheLine / sizeof(T)) prefetch(tile, ahead);
    return tile;
}

// Zeroes a sequence's steps past its length, in a contiguous result.
template <class T>
void clear_padding(const Operand& result, const Call& call, Index sequence) {
    const Index length = call.length(sequence);
    if (result) std::fill_n(result.at<T>(sequence, length), (call.steps - length) * call.network.units, T(0));
}

// x = retain * x + gain * f(sums + bias + input_weight u), where the time loop has put any R x in place of x.
template <class T>
class Cell {
public:
    explicit Cell(const Network& network)
        : size(round_up(network.units, kLanes<T>)),
          channels_(network.channels),
          activation_(network.activation),
          bias_(padded<T>(network.bias, network.units)),
          retain_(padded<T>(network.retain, network.units)),
          gain_(padded<T>(network.gain, network.units)),
          input_weight_(at_least<Index>(channels_, 1) * size) {
        for (Index k = 0; k < channels_; ++k) {
            for (Index unit = 0; unit < network.units; ++unit) {
                input_weight_[k * size + unit] = network.input_weight.at<T>(unit)[k];
            }
        }
    }

    // Leaves f(...) in `sums`.
    ESN_INLINE void update(const T* input, Index first, int count, T* sums, T* x) const {
        if (channels_ > 1) add_other_channels(input, first, count, sums);
        ESN_WITH_ACTIVATION(activation_, update<F>(channels_ ? input[0] : 0, first, count, sums, x));
    }

    const Index size;

private:
    void add_other_channels(const T* input, Index first, int count, T* sums) const {
        for (Index k = 1; k < channels_; ++k) {
            const T* weight = &input_weight_[k * size + first];
            const Vec<T> value = splat(input[k]);
            for (int i = 0; i < count; i += kLanes<T>) store(sums + i, fma(load(weight + i), value, load(sums + i)));
        }
    }

    template <Activation F>
    ESN_INLINE void update(T input, Index first, int count, T* sums, T* x) const {
        int i = 0;
        for (; i + (kChains - 1) * kLanes<T> < count; i += kChains * kLanes<T>) {
            update<F, kChains>(input, first + i, sums + i, x + i);
        }
        for (; i < count; i += kLanes<T>) update<F, 1>(input, first + i, sums + i, x + i);
    }

    template <Activation F, int Size>
    ESN_INLINE void update(T input, Index first, T* sums, T* x) const {
        using P = Pack<T, Size>;
        const P external = fma(P::from(&input_weight_[first]), P(input), P::from(&bias_[first]));
        const P activated = activate<F>(P::from(sums) + external);
        const P updated = fma(P::from(&gain_[first]), activated, P::from(&retain_[first]) * P::from(x));
        activated.to(sums);
        updated.to(x);
    }

    static constexpr int kChains = 4;

    const Index channels_;
    const Activation activation_;
    const Buffer<T> bias_, retain_, gain_, input_weight_;
};

// Memory: the state.
template <class T>
class RecurrenceRule final : public Rule<T> {
public:
    explicit RecurrenceRule(const RecurrenceCall& call) : call_(call), cell_(call.network) {}

    Index memory_size() const override { return cell_.size; }
    Index steps(Index sequence) const override { return call_.length(sequence); }

    void begin(Index sequence, T* memory) const override {
        copy(memory, call_.state.at<T>(sequence), call_.network.units);
    }

    void advance(Index sequence, Index step, Index first, int size, T* sums, T* memory) const override {
        T* x = memory + first;
        if (call_.drive) add(sums, streamed<T>(call_.drive, sequence, step, first), size);
        cell_.update(call_.input.at<T>(sequence, step), first, size, sums, x);
        if (call_.jitter) add(x, streamed<T>(call_.jitter, sequence, step, first), size);
        if (call_.states) copy(streamed<T>(call_.states, sequence, step, first), x, size);
        if (call_.activated) copy(streamed<T>(call_.activated, sequence, step, first), sums, size);
    }

    void end(Index sequence, const T* memory) const override {
        copy(call_.final.at<T>(sequence), memory, call_.network.units);
        clear_padding<T>(call_.states, call_, sequence);
        clear_padding<T>(call_.activated, call_, sequence);
    }

private:
    const RecurrenceCall call_;
    const Cell<T> cell_;
};

// Memory: the gradient of f's argument, which Wᵀ multiplies, then the gradient carried to the step before.
// Each sequence runs backwards from its own end, and takes one step more, to reach the initial state.
template <class T>
class AdjointRule final : public Rule<T> {
public:
    explicit AdjointRule(const AdjointCall& call)
        : call_(call),
          size_(round_up(call.network.units, kLanes<T>)),
          retain_(padded<T>(call.network.retain, call.network.units)),
          gain_(padded<T>(call.network.gain, call.network.units)) {}

    Index memory_size() const override { return 2 * size_; }
    Index carried_offset() const override { return size_; }
    Index steps(Index sequence) const override { return call_.length(sequence) + 1; }
    void begin(Index, T*) const override {}

    void advance(Index sequence, Index step, Index first, int size, T* sums, T* memory) const override {
        T *drive = memory + first, *carried = drive + size_;
        step > 0 ? add(carried, sums, size) : copy(carried, call_.grad_final.at<T>(sequence) + first, size);
        const Index time = call_.length(sequence) - 1 - step;
        if (time < 0) return;
        add(carried, streamed<T>(call_.grad_states, sequence, time, first), size);
        if (call_.total) copy(streamed<T>(call_.total, sequence, time, first), carried, size);
        copy(sums, streamed<T>(call_.activated, sequence, time, first), size);
        ESN_WITH_ACTIVATION(call_.network.activation, split<F>(first, size, sums, drive, carried));
        copy(streamed<T>(call_.grad_drive, sequence, time, first), drive, size);
    }

    void end(Index sequence, const T* memory) const override {
        copy(call_.grad_state.at<T>(sequence), memory + size_, call_.network.units);
        clear_padding<T>(call_.grad_drive, call_, sequence);
        clear_padding<T>(call_.total, call_, sequence);
    }

private:
    // Splits the gradient of a state into what passes through f and what is retained.
    template <Activation F>
    ESN_INLINE void split(Index first, int size, const T* activated, T* drive, T* carried) const {
        const T *retain = &retain_[first], *gain = &gain_[first];
        for (int i = 0; i < size; i += kLanes<T>) {
            const Vec<T> total = load(carried + i);
            store(drive + i, total * load(gain + i) * slope<T, F>(load(activated + i)));
            store(carried + i, total * load(retain + i));
        }
    }

    const AdjointCall call_;
    const Index size_;
    const Buffer<T> retain_, gain_;
};

// The sum of weight * x, or of weight * x², in float64: a readout's weights are large and cancel.
template <bool Squared, class T>
double dot(const T* weight, const T* x, Index size) {
    constexpr int lanes = kLanes<double>, chains = 4;
    Vec<double> sums[chains] = {};
    const Index whole = size - size % (chains * lanes);
    for (Index i = 0; i < whole; i += chains * lanes) {
        ESN_UNROLL for (int c = 0; c < chains; ++c) {
            const Vec<double> value = load_as_double(x + i + c * lanes);
            sums[c] = fma(load_as_double(weight + i + c * lanes), Squared ? value * value : value, sums[c]);
        }
    }
    double sum = sum_lanes<double>((sums[0] + sums[1]) + (sums[2] + sums[3]));
    for (Index i = whole; i < size; ++i) sum += double(weight[i]) * (Squared ? double(x[i]) * x[i] : x[i]);
    return sum;
}

// Memory: the state, then the input of the coming step.
template <class T>
class GenerateRule final : public Rule<T> {
public:
    explicit GenerateRule(const GenerateCall& call) : call_(call), cell_(call.network) {}

    Index memory_size() const override { return cell_.size + call_.network.channels; }
    Index steps(Index) const override { return call_.steps; }

    void begin(Index sequence, T* memory) const override {
        copy(memory, call_.state.at<T>(sequence), call_.network.units);
        feed_back(sequence, 0, call_.output.at<T>(sequence), memory);
    }

    void advance(Index, Index, Index first, int size, T* sums, T* memory) const override {
        cell_.update(memory + cell_.size, first, size, sums, memory + first);
    }

    void after_step(Index sequence, Index step, T* memory) const override {
        T* output = call_.outputs.at<T>(sequence, step);
        for (Index l = 0; l < call_.output_size; ++l) {
            double sum = call_.output_bias.at<T>()[l] + read_out<false>(call_.weight.at<T>(l), memory);
            if (call_.square_weight) sum += read_out<true>(call_.square_weight.at<T>(l), memory);
            ESN_WITH_ACTIVATION(call_.output_activation, output[l] = T(activate<F>(Pack<double, 1>(sum)).vectors[0][0]));
        }
        feed_back(sequence, step + 1, output, memory);
    }

    void end(Index sequence, const T* memory) const override {
        copy(call_.final.at<T>(sequence), memory, call_.network.units);
    }

private:
    template <bool Squared>
    double read_out(const T* weight, const T* memory) const {
        const Index channels = call_.network.channels;
        return dot<Squared>(weight, memory + cell_.size, channels) +
               dot<Squared>(weight + channels, memory, call_.network.units);
    }

    void feed_back(Index sequence, Index step, const T* output, T* memory) const {
        if (step == call_.steps) return;
        for (Index k = 0; k < call_.network.channels; ++k) {
            const double looped = dot<false>(call_.wiring.at<T>(k), output, call_.output_size);
            memory[cell_.size + k] = T(call_.input.at<T>(sequence, step)[k] + looped);
        }
    }

    const GenerateCall call_;
    const Cell<T> cell_;
};

}  // namespace
}  // namespace esn
