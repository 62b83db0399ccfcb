// The spectral radius of a small sparse matrix to 11 digits, in a tenth of the time of a dense solver.
//
// A high power leaves a vector in the span of the few outermost eigenvectors. Arnoldi's method projects the matrix
// on that span, and squaring the projection again and again gives its radius (Gelfand's formula).
#pragma once

#include "rules.h"

namespace esn {
namespace {

class Radius {
public:
    explicit Radius(const Matrix<double>& matrix)
        : product_(matrix), units_(matrix.units), stride_(product_.operand_size(1)), basis_((kOrder + 1) * stride_) {}

    // Zero if it is in doubt.
    double find() {
        for (Index unit = 0; unit < units_; ++unit) vector(0)[unit] = std::cos(double(unit) * unit);  // as if random
        normalise(vector(0), units_);
        for (int round = 0; round < kRounds; ++round) {
            const Index steps = round_up(2 * units_, kStretch);
            const double growth = power(steps);
            if (!std::isfinite(growth)) return 0;
            Square projected{};
            const double leak = project(projected), rate = log_radius(projected);
            // Where the vector has grown faster than the radius explains, a small residual proves nothing.
            if (!(growth < steps * rate + std::log(kMostTransient))) return 0;
            const double* last = &projected[(kOrder - 1) * kOrder];
            if (leak * std::sqrt(dot<false>(last, last, kOrder)) < kTolerance * std::exp(rate)) return std::exp(rate);
        }
        return 0;
    }

private:
    static constexpr int kOrder = 24, kRounds = 3, kStretch = 8, kSquarings = 48;
    static constexpr double kTolerance = 1e-12, kMostTransient = 10, kCancelled = 1e-3;
    using Square = std::array<double, kOrder * kOrder>;

    double* vector(Index index) const { return &basis_[index * stride_]; }

    // Gives the length that it had.
    static double normalise(double* values, Index size) {
        const double length = std::sqrt(dot<false>(values, values, size)), factor = 1 / length;
        for (Index i = 0; length > 0 && i < size; ++i) values[i] *= factor;
        return length;
    }

    void multiply(const double* source, double* target) const {
        for (Index first = 0; first < units_; first += product_.height) {
            product_.multiply(source, {first, int(at_most<Index>(units_ - first, product_.height)), 1}, target + first);
        }
    }

    // Takes the first vector so many steps on, and gives the logarithm of its growth.
    double power(Index steps) const {
        double growth = 0;
        for (Index step = 1; step <= steps; ++step) {
            multiply(vector(1 - step % 2), vector(step % 2));
            if (step % kStretch == 0) growth += std::log(normalise(vector(0), units_));
        }
        return growth;
    }

    // Gives the length of what the matrix maps from the last vector out of the span; zero if the span is closed.
    double project(Square& projected) const {
        double length = 0;
        for (int column = 0; column < kOrder; ++column) {
            double* next = vector(column + 1);
            multiply(vector(column), next);
            const double whole = std::sqrt(dot<false>(next, next, units_));
            for (int pass = 0; pass < 2; ++pass) {  // A second one restores the orthogonality that the first loses.
                for (int row = 0; row <= column; ++row) {
                    const double *earlier = vector(row), overlap = dot<false>(earlier, next, units_);
                    for (Index unit = 0; unit < units_; ++unit) next[unit] -= overlap * earlier[unit];
                    projected[row * kOrder + column] += overlap;
                }
            }
            length = normalise(next, units_);
            if (length <= 0.01 * kTolerance * whole) return 0;
            if (column + 1 < kOrder) projected[(column + 1) * kOrder + column] = length;
        }
        return length;
    }

    // Leaves a vast power of the matrix, whose columns span its outermost eigenvectors. NaN if digits have cancelled.
    static double log_radius(Square& matrix) {
        double logarithm = std::log(normalise(matrix.data(), matrix.size()));
        for (int count = 1; count <= kSquarings; ++count) {
            matrix = squared(matrix);
            const double size = normalise(matrix.data(), matrix.size());
            if (!(size > kCancelled)) return std::numeric_limits<double>::quiet_NaN();
            logarithm += std::ldexp(std::log(size), -count);
        }
        return logarithm;
    }

    static Square squared(const Square& matrix) {
        constexpr int lanes = kLanes<double>, rows = 4, vectors = 3;  // a tile that stays in registers
        alignas(kCacheLine) Square result;
        for (int top = 0; top < kOrder; top += rows) {
            for (int left = 0; left < kOrder; left += vectors * lanes) {
                Vec<double> sums[rows * vectors] = {};
                for (int k = 0; k < kOrder; ++k) {
                    ESN_UNROLL for (int i = 0; i < rows * vectors; ++i) {
                        const Vec<double> factor = splat(matrix[(top + i / vectors) * kOrder + k]);
                        sums[i] = fma(factor, load(&matrix[k * kOrder + left + i % vectors * lanes]), sums[i]);
                    }
                }
                ESN_UNROLL for (int i = 0; i < rows * vectors; ++i) {
                    store(&result[(top + i / vectors) * kOrder + left + i % vectors * lanes], sums[i]);
                }
            }
        }
        return result;
    }

    const GatherProduct<double> product_;
    const Index units_, stride_;
    const Buffer<double> basis_;
};

inline void radius(const RadiusCall& call, Team& team) {
    Radius search(checked_matrix<double>(call));
    team.for_each(1, 1, [&](int, int64_t) { *call.radius.at<double>() = search.find(); });  // without denormals
}

}  // namespace
}  // namespace esn
