// What the binding hands to the kernels. Nothing here depends on Python or on an instruction set.
#pragma once

// Every standard header that the kernels use is included here, before any target pragma. Otherwise the
// linker could keep an AVX copy of a library function and call it on a CPU without AVX.
#include <algorithm>
#include <array>
#include <atomic>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstdio>
#include <cstring>
#include <limits>
#include <memory>
#include <numeric>
#include <stdexcept>
#include <type_traits>
#include <utility>
#include <vector>

#include "buffer.h"
#include "instruction.h"
#include "team.h"

namespace esn {

using Index = std::ptrdiff_t;

enum class Activation { identity, tanh, sigmoid, relu };

// A tensor of up to three dimensions whose last is contiguous. `data` is null for an absent one.
struct Operand {
    void* data = nullptr;
    Index strides[2] = {0, 0};

    explicit operator bool() const { return data != nullptr; }

    template <class T>
    T* at(Index first = 0, Index second = 0) const {
        return static_cast<T*>(data) + first * strides[0] + second * strides[1];
    }
};

struct Network {
    Index units, entries, channels;
    Operand row_starts, columns, values, input_weight, bias, retain, gain;
    Activation activation;
    int carries;  // whether the rows of W are followed by those of a carry matrix

    Index height() const { return carries ? 2 * units : units; }
};

struct Call {
    Network network;
    Index batch, steps;
    Operand lengths;

    Index length(Index sequence) const { return lengths ? lengths.at<int64_t>()[sequence] : steps; }

    std::vector<Index> longest_first() const {
        std::vector<Index> order(batch);
        std::iota(order.begin(), order.end(), 0);
        if (lengths) std::sort(order.begin(), order.end(), [&](Index a, Index b) { return length(a) > length(b); });
        return order;
    }
};

struct RecurrenceCall : Call {
    Operand input, state, drive, jitter;
    Operand states, final, activated;  // results
};

struct SumsCall : RecurrenceCall {
    Index count;
    Operand weights;
    Operand sums;  // result, in float64, which starts at zero
};

// It has no `network`. All but the input are contiguous.
struct BankCall : Call {
    Index input_size, members, reads, max_dilation;
    Operand sources, weight, input_weight, bias, channels, timing, thresholds, probes, input;
    Operand statistics, samples;  // results; the samples start at zero
};

struct AdjointCall : Call {
    Operand grad_states, grad_final, activated;
    Operand grad_drive, grad_state, total;  // results
};

struct WeightGradientCall : Call {
    Operand grad_drive, states, state;
    Operand gradient;  // result
};

struct GenerateCall : Call {
    Index output_size;
    Operand wiring, weight, square_weight, output_bias;
    Activation output_activation;
    Operand input, state, output;
    Operand outputs, final;  // results
};

struct Stage {
    Network network;
    Index source, place;  // of its input and of its units, in the circuit's values
};

// Each stage has its own network, so the call's is unused. It learns if it has rates.
struct CircuitCall : Call {
    std::vector<Stage> stages;
    std::vector<std::pair<Index, Index>> taps;
    Index channels, features, output_size;
    Activation output_activation;
    Operand wiring, input, targets, rates;
    Operand values, weight, bias, root, mean;  // changed in place
    Operand outputs;                           // result
};

// With d = [x y] - origin: sums = Σ weight d, and the scatter about pull * sums is added to the other results.
struct GramCall {
    Index rows, features, outputs;
    double pull;
    Operand x, y, weight, origin;
    Operand sums, lower, cross, squares;  // results
};

struct RidgeCall {
    Index rows, features, outputs;
    double alpha, least_share;  // Alpha must be over that share of every feature's sum of squares.
    Operand x, y;
    Operand weights, bias, solved;  // results
};

// Its network has a float64 matrix and nothing else.
struct RadiusCall : Call {
    Operand radius;  // result
};

template <class... Values>
[[noreturn]] void reject(const char* format, Values... values) {
    char message[160];
    std::snprintf(message, sizeof message, format, values...);
    throw std::invalid_argument(message);
}

// The kernels for one instruction set and one dtype. They throw std::invalid_argument for bad indices.
struct Kernels {
    void (*recurrence)(const RecurrenceCall&, Team&);
    void (*adjoint)(const AdjointCall&, Team&);
    void (*weight_gradient)(const WeightGradientCall&, Team&);
    void (*generate)(const GenerateCall&, Team&);
    void (*circuit)(const CircuitCall&, Team&);
    void (*pooled_sums)(const SumsCall&, Team&);
    void (*pooled_bank)(const BankCall&, Team&);
    void (*gram)(const GramCall&, Team&);
    void (*ridge)(const RidgeCall&, Team&);
    void (*radius)(const RadiusCall&, Team&);
    void (*scale)(void* target, const void* source, const void* factor, Index size);
    PreparedProgram* (*new_program)(const ProgramCall&);
    void (*checksum)(const Span*, Index count, Checksum&);
};

const Kernels& portable_kernels(bool float64);
const Kernels& neon_kernels(bool float64);
const Kernels& avx2_kernels(bool float64);
const Kernels& avx512_kernels(bool float64);

}  // namespace esn
