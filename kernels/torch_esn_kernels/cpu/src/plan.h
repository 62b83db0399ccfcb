// Choosing a product, and how to share a call among threads, from a rough count of cycles.
#pragma once

#include "banded.h"
#include "dense.h"
#include "sparse.h"

namespace esn {
namespace {

enum class Method { plain, gather, banded, narrow_lanes, wide_lanes, dense };

struct Plan {
    Method method;
    Index groups;       // of sequences, which run independently
    int workers;        // threads
    bool shares_steps;  // whether the workers split each step of one group, rather than take a group each
    double step_cycles, total_cycles;
};

constexpr double kCyclesWorthAThread = 2e5;

// The steps that a group takes before it may move to another core, which costs about one.
inline Index turn_steps(double step_cycles) { return 32 + static_cast<Index>(5e5 / step_cycles); }

template <class T>
int widest_group(Method method) {
    return method == Method::dense ? 48 : method == Method::wide_lanes ? 2 * kLanes<T> : kLanes<T>;
}

// The extra cycles of a random load from an array of this size.
inline double miss_cycles(double bytes) {
    return bytes < 40e3 ? 0 : bytes < 300e3 ? 0.5 : bytes < 700e3 ? 1.5 : bytes < 16e6 ? 4.5 : 12;
}

template <class T>
bool is_well_filled(const Matrix<T>& matrix) {
    return double(matrix.units) * matrix.units <= 16.0 * matrix.entries;
}

// W and R take the same method, so that their tiles and operands match. Beside a dense one, a sparse one is plain.
template <class T>
Method own_method(const Matrix<T>& matrix, Method method) {
    return method == Method::dense && !is_well_filled(matrix) ? Method::plain : method;
}

template <class T>
double product_cycles(const Matrix<T>& matrix, Method method, Index count) {
    const double units = matrix.units, entries = matrix.entries, state_bytes = units * sizeof(T);
    const double lane_bytes = state_bytes * kLanes<T>;
    constexpr int wide_lines = ceil_div(2 * ESN_VECTOR_BYTES, kCacheLine);
    switch (own_method(matrix, method)) {
        case Method::plain: return count * entries * (matrix.full ? 4.5 / kLanes<T> : 1.8 + miss_cycles(state_bytes * count));
        case Method::gather: return count * entries * (0.9 + miss_cycles(state_bytes * count));
        case Method::banded: return count * (entries * 3.0 + 20.0 * BandedProduct<T>::cells(matrix.units));
        case Method::narrow_lanes: return entries * (1.8 + miss_cycles(lane_bytes));
        case Method::wide_lanes: return entries * (2.2 + wide_lines * (0.55 + miss_cycles(2 * lane_bytes)));
        default: return units * units * at_least(0.55 * count / kLanes<T>, sizeof(T) / 20.0);
    }
}

template <class T>
double step_cycles(const Matrix<T>& matrix, Method method, Index count) {
    const bool in_lanes = method == Method::narrow_lanes || method == Method::wide_lanes;
    const Index activated = in_lanes ? widest_group<T>(method) : count;  // an idle lane costs as much as a busy one
    const double rest = 60 * count + 16 * activated * double(matrix.units) / kLanes<T>;
    return rest + product_cycles(matrix, method, count) + (matrix.carry ? product_cycles(*matrix.carry, method, count) : 0);
}

template <class T>
double packing_cycles(const Matrix<T>& matrix) {
    return 2e3 + (matrix.full ? 2.0 : 4.0) * matrix.entries + (matrix.carry ? packing_cycles(*matrix.carry) : 0);
}

template <class T>
bool suits(const Matrix<T>& matrix, Method method) {
    if (method == Method::dense) return is_well_filled(matrix) || (matrix.carry && is_well_filled(*matrix.carry));
    return method == Method::plain || (matrix.units + kTile<T>) * 2.0 * kLanes<T> < 0x1p32;  // offsets have 32 bits
}

// For a batch that is not empty.
template <class T>
Plan make_plan(const Matrix<T>& matrix, const Call& call, int threads) {
    const Index batch = call.batch;
    double steps = 0;
    for (Index sequence = 0; sequence < batch; ++sequence) steps += double(call.length(sequence)) / batch;
    Plan best{Method::plain, batch, 1, false, 0, std::numeric_limits<double>::infinity()};
    for (const Method method :
         {Method::plain, Method::gather, Method::banded, Method::narrow_lanes, Method::wide_lanes, Method::dense}) {
        if (!suits(matrix, method)) continue;
        const double packing = method == Method::plain ? 0 : packing_cycles(matrix);
        const Index fewest = ceil_div(batch, widest_group<T>(method));
        const double alone = steps * fewest * step_cycles(matrix, method, ceil_div(batch, fewest));
        const int workers = static_cast<int>(std::clamp<double>(alone / kCyclesWorthAThread, 1, threads));

        for (const Index wanted : {at_least<Index>(fewest, workers), round_up(fewest, workers)}) {
            const Index groups = at_most(wanted, batch), busy = at_most<Index>(groups, workers);
            const double step = step_cycles(matrix, method, ceil_div(batch, groups));
            const double turns = 1 + std::floor(steps / turn_steps(step));
            const double total = packing + steps / turns * std::ceil(groups * turns / busy) * step;
            if (total < best.total_cycles) best = {method, groups, workers, false, step, total};
        }

        // Sharing a step costs a hand-over, and each core must fetch the others' part of the new state.
        for (int parts = 2; fewest == 1 && parts <= workers && parts * kTile<T> <= matrix.units; ++parts) {
            const double exchange = 4e3 + 400 * parts + 0.25 * matrix.units * batch * sizeof(T);
            const double shared = step_cycles(matrix, method, batch) / parts + exchange;
            const double shared_total = packing + steps * shared;
            if (shared_total < best.total_cycles) best = {method, 1, parts, true, shared, shared_total};
        }
    }
    return best;
}

template <class T>
Product<T>* new_product(const Matrix<T>& matrix, Method method) {
    switch (own_method(matrix, method)) {
        case Method::plain: return new PlainProduct<T>(matrix, method == Method::dense ? DenseProduct<T>::kHeight : kTile<T>);
        case Method::gather: return new GatherProduct<T>(matrix);
        case Method::banded: return new BandedProduct<T>(matrix);
        case Method::narrow_lanes: return new LaneProduct<T, 1>(matrix);
        case Method::wide_lanes: return new LaneProduct<T, 2>(matrix);
        default: return new DenseProduct<T>(matrix);
    }
}

}  // namespace
}  // namespace esn
