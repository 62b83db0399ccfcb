// A few steps, straight from a layer's unscaled tensors. In Python, checking and scaling them takes
// several times as long as a step, and a cached copy would miss changes made through `.data` or NumPy.
#pragma once

#include <initializer_list>

#include "call.h"

namespace esn {

// DLPack's DLTensor, which tells in one call all that is needed of a tensor.
struct View {
    void* data;
    int32_t device_type, device_index, dimensions;
    uint8_t kind, bits;
    uint16_t lanes;
    int64_t *shape, *strides;
    uint64_t byte_offset;

    static constexpr int kHost = 1, kInteger = 0, kFloat = 2;

    Index size(int from_end) const { return dimensions >= from_end ? shape[dimensions - from_end] : 1; }

    // Whether it is on the host, has this dtype and shape, and has contiguous rows.
    template <class T>
    bool is(std::initializer_list<Index> expected) const {
        return device_type == kHost && kind == (std::is_integral_v<T> ? kInteger : kFloat) &&
               bits == 8 * sizeof(T) && lanes == 1 && data && byte_offset == 0 &&
               std::equal(expected.begin(), expected.end(), shape, shape + dimensions) &&
               (dimensions == 0 || (strides && (size(1) == 1 || strides[dimensions - 1] == 1)));
    }

    Operand operand() const { return {data, {dimensions > 1 ? Index(strides[0]) : 0, 0}}; }

    // For (batch, time, width) or (time, width).
    Operand sequences() const {
        return {data, {dimensions > 2 ? Index(strides[0]) : 0, Index(strides[dimensions - 2])}};
    }
};

// DLPack's DLPackExchangeAPI, as far as it is needed.
struct Exchange {
    uint32_t major_version, minor_version;
    void* unused[4];
    int (*describe)(void* tensor, View* view);
};

struct StepViews {
    View row_starts, columns, values, weight_scale, input_weight, input_scaling, bias, bias_scaling, leak_rate, decay;
    View input, state;
    View output, final;  // results
};

// With these, a closed loop on `input` follows the steps, and the output is that of its readout. `weights` has one
// matrix, or a second for the squares.
struct LoopViews {
    View input, wiring, weights, bias;
};

template <class T>
class Step {
public:
    Step(const StepViews& views, const LoopViews* loop)
        : v_(views),
          loop_(loop),
          units_(views.bias.size(1)),
          entries_(views.values.size(1)),
          channels_(views.input_scaling.size(1)),
          batch_(views.state.size(2)),
          steps_(views.input.size(2)) {}

    bool is_sound() const {
        return v_.row_starts.is<int32_t>({units_ + 1}) && v_.columns.is<int32_t>({entries_}) &&
               v_.values.is<T>({entries_}) && v_.weight_scale.is<T>({}) &&
               v_.input_weight.is<T>({units_, channels_}) && v_.input_scaling.is<T>({channels_}) &&
               v_.bias.is<T>({units_}) && v_.bias_scaling.is<T>({}) && v_.leak_rate.is<T>({units_}) &&
               v_.decay.is<T>({units_}) && is_run(v_.input, steps_, channels_) && is_state(v_.state) &&
               is_state(v_.final) && (loop_ ? is_sound(*loop_) : is_run(v_.output, steps_, units_));
    }

    // Scales as `Reservoir.network` does, to the last bit. This call and the next last as long as this object.
    RecurrenceCall recurrence(Activation activation, const Kernels& kernels) {
        scaled_.reset(new T[entries_ + units_ * (channels_ + 2)]);
        T *values = scaled_.get(), *bias = values + entries_, *retain = bias + units_, *input_weight = retain + units_;
        kernels.scale(values, v_.values.data, v_.weight_scale.data, entries_);
        kernels.scale(bias, v_.bias.data, v_.bias_scaling.data, units_);
        const T *leak_rate = of(v_.leak_rate), *decay = of(v_.decay);
        for (Index unit = 0; unit < units_; ++unit) retain[unit] = 1 - leak_rate[unit] * decay[unit];
        for (Index k = 0; k < channels_; ++k) {
            const T *column = of(v_.input_weight) + k, factor = of(v_.input_scaling)[k];
            for (Index unit = 0, stride = v_.input_weight.strides[0]; unit < units_; ++unit) {
                input_weight[unit * channels_ + k] = column[unit * stride] * factor;
            }
        }
        RecurrenceCall call{};
        call.network = {units_, entries_, channels_, v_.row_starts.operand(), v_.columns.operand(), {values},
                        {input_weight, {channels_}}, {bias}, {retain}, v_.leak_rate.operand(), activation, false};
        call.batch = batch_, call.steps = steps_;
        call.input = v_.input.sequences(), call.state = v_.state.operand(), call.final = v_.final.operand();
        if (!loop_) call.states = v_.output.sequences();
        return call;
    }

    // Nothing is fed back into its first step.
    GenerateCall loop_after(const RecurrenceCall& run, Activation output_activation) {
        const Operand weights = loop_->weights.sequences();
        GenerateCall call{};
        call.network = run.network, call.batch = batch_, call.steps = loop_->input.size(2);
        call.output_size = loop_->bias.size(1), call.output_activation = output_activation;
        call.wiring = loop_->wiring.operand(), call.output_bias = loop_->bias.operand();
        call.weight = {weights.at<T>(0), {weights.strides[1]}};
        if (loop_->weights.size(3) == 2) call.square_weight = {weights.at<T>(1), {weights.strides[1]}};
        silence_.assign(call.output_size, 0);
        call.input = loop_->input.sequences(), call.state = call.final = run.final;
        call.output = {silence_.data()}, call.outputs = v_.output.sequences();
        return call;
    }

private:
    static const T* of(const View& view) { return static_cast<const T*>(view.data); }

    bool is_alone() const { return v_.state.dimensions == 1; }
    bool is_state(const View& v) const { return is_alone() ? v.is<T>({units_}) : v.is<T>({batch_, units_}); }

    bool is_run(const View& v, Index steps, Index width) const {
        return is_alone() ? v.is<T>({steps, width}) : v.is<T>({batch_, steps, width});
    }

    bool is_sound(const LoopViews& loop) const {
        const Index steps = loop.input.size(2), outputs = loop.bias.size(1);
        return is_run(loop.input, steps, channels_) && is_run(v_.output, steps, outputs) &&
               loop.wiring.is<T>({channels_, outputs}) && loop.bias.is<T>({outputs}) &&
               loop.weights.is<T>({loop.weights.size(3) == 2 ? 2 : 1, outputs, channels_ + units_});
    }

    const StepViews& v_;
    const LoopViews* const loop_;
    const Index units_, entries_, channels_, batch_, steps_;
    std::unique_ptr<T[]> scaled_;
    std::vector<T> silence_;
};

}  // namespace esn
