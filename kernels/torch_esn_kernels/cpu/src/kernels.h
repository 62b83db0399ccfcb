// The one source of every instruction set. The including file defines ESN_VECTOR_BYTES, and ESN_X86 or
// ESN_NEON for the few intrinsics. Everything is in an unnamed namespace, so the copies stay apart.
#pragma once

#include "abreast.h"
#include "checksum.h"
#include "circuit.h"
#include "gram.h"
#include "pooled_bank.h"
#include "pooled_sums.h"
#include "program.h"
#include "radius.h"
#include "ridge.h"
#include "weight_gradient.h"

namespace esn {
namespace {

template <class T>
void recurrence(const RecurrenceCall& call, Team& team) {
    const Matrix<T> matrix = checked_matrix<T>(call);
    if (call.batch == 0) return;
    const Plan plan = make_plan(matrix, call, team.size());
    if (!call.drive && !call.jitter) {
        if (plan.method == Method::narrow_lanes) return run_abreast<T, 1>(matrix, call, plan, team);
        if (plan.method == Method::wide_lanes) return run_abreast<T, 2>(matrix, call, plan, team);
    }
    run(matrix, RecurrenceRule<T>(call), call, plan, team);
}

template <class T>
void adjoint(const AdjointCall& call, Team& team) {
    const Transposed<T> transposed(checked_matrix<T>(call));
    const Matrix<T>& matrix = transposed.matrix();
    if (call.batch > 0) run(matrix, AdjointRule<T>(call), call, make_plan(matrix, call, team.size()), team);
}

template <class T>
void generate(const GenerateCall& call, Team& team) {
    const Matrix<T> matrix = checked_matrix<T>(call);
    if (call.batch > 0) run(matrix, GenerateRule<T>(call), call, make_plan(matrix, call, team.size()), team);
}

template <class T>
void scale(void* target, const void* source, const void* factor, Index size) {
    const T value = *static_cast<const T*>(factor);
    for (Index i = 0; i < size; ++i) static_cast<T*>(target)[i] = static_cast<const T*>(source)[i] * value;
}

template <class T>
constexpr Kernels kKernels{recurrence<T>, adjoint<T>, weight_gradient<T>, generate<T>, circuit<T>,
                           pooled_sums<T>, pooled_bank<T>, gram<T>, ridge<T>, radius, scale<T>,
                           new_program<T>, checksum};

}  // namespace
}  // namespace esn
