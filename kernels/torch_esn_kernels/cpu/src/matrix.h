// The recurrent matrix in compressed sparse rows, and the checks that make it safe to follow its indices.
#pragma once

#include "simd.h"

namespace esn {
namespace {

template <class T>
struct Matrix {
    Index units, entries;
    const int32_t *starts, *columns;
    const T* values;
    Index fan_in = -1;  // the length of every row, if they have one
    bool full = false;  // every row holds every column, in order: `values` is a row-major matrix
    std::shared_ptr<const Matrix> carry = nullptr;  // R, if this is the W of a network that has one

    int32_t length(Index row) const { return row < units ? starts[row + 1] - starts[row] : 0; }
};

// The inner loops here and below have no early exit, so that they vectorise.
template <class T>
bool is_full(const Matrix<T>& matrix) {
    if (matrix.fan_in != matrix.units) return false;
    const int32_t units = static_cast<int32_t>(matrix.units);
    for (int32_t row = 0; row < units; ++row) {
        const int32_t* columns = matrix.columns + matrix.starts[row];
        int32_t differs = 0;
        for (int32_t column = 0; column < units; ++column) differs |= columns[column] ^ column;
        if (differs) return false;
    }
    return true;
}

// The rows of one matrix, whose entries must lie between the first and the last of its starts.
template <class T>
Matrix<T> checked_rows(const Network& network, const int32_t* starts) {
    const Index units = network.units;
    Matrix<T> matrix{units, Index(starts[units]) - starts[0], starts, network.columns.at<int32_t>(),
                     network.values.at<T>()};
    const uint32_t first_length = units > 0 ? uint32_t(starts[1]) - starts[0] : 0;
    uint32_t falls = 0, varies = 0;
    for (Index row = 0; row < units; ++row) {
        falls |= starts[row] > starts[row + 1];
        varies |= (uint32_t(starts[row + 1]) - starts[row]) ^ first_length;
    }
    const int32_t* all = network.row_starts.at<int32_t>();
    if (falls || all[0] != 0 || all[network.height()] != network.entries || starts[units] > network.entries) {
        reject("row_starts must rise from 0 to the number of values, %td", network.entries);
    }
    if (!varies) matrix.fan_in = first_length;
    matrix.full = starts[0] == 0 && is_full(matrix);
    uint32_t highest = 0;  // negative columns wrap round to high ones
    for (Index entry = starts[0], end = matrix.full ? 0 : starts[units]; entry < end; ++entry) {
        highest = at_least(highest, static_cast<uint32_t>(matrix.columns[entry]));
    }
    if (matrix.entries > 0 && highest >= units) {
        reject("columns must lie in [0, %td), got %d", units, static_cast<int32_t>(highest));
    }
    return matrix;
}

template <class T>
Matrix<T> checked_matrix(const Call& call) {
    const Network& network = call.network;
    Matrix<T> matrix = checked_rows<T>(network, network.row_starts.at<int32_t>());
    if (network.carries) matrix.carry.reset(new Matrix<T>(checked_rows<T>(network, matrix.starts + matrix.units)));
    for (Index sequence = 0; sequence < call.batch; ++sequence) {
        const Index length = call.length(sequence);
        if (length < 0 || length > call.steps) reject("lengths must lie in [0, %td], got %td", call.steps, length);
    }
    return matrix;
}

// target[column * stride + r] = W[first + r, column], for a vector of rows of a full matrix.
template <class T>
void transpose_rows(T* target, Index stride, const Matrix<T>& matrix, Index first) {
    const Index units = matrix.units, rows = at_most<Index>(units - first, kLanes<T>);
    const T* source = matrix.values + first * units;
    Index column = 0;
    for (; rows == kLanes<T> && column + kLanes<T> <= units; column += kLanes<T>) {
        transpose(target + column * stride, stride, source + column, units);
    }
    for (; column < units; ++column) {
        for (Index r = 0; r < rows; ++r) target[column * stride + r] = source[r * units + column];
    }
}

// A stable counting sort. each(visit) calls visit(bin, fields...) for every entry, and put(place, fields...) stores
// one. `starts` holds bins + 2 zeros, and ends with the start of each bin.
template <class Each, class Put>
void sort_into_bins(int32_t* starts, Index bins, Each each, Put put) {
    // Counted two places up, so that filling each bin moves its end to where it belongs.
    each([&](Index bin, auto...) { ++starts[bin + 2]; });
    std::partial_sum(starts, starts + bins + 2, starts);
    each([&](Index bin, auto... fields) { put(starts[bin + 1]++, fields...); });
}

// Wᵀ and any Rᵀ, with the storage behind them.
template <class T>
class Transposed {
public:
    explicit Transposed(const Matrix<T>& source)
        : starts_(source.units + 2),
          columns_(source.entries),
          values_(source.entries),
          matrix_{source.units, source.entries, starts_.data(), columns_.data(), values_.data(),
                  source.full ? source.units : -1, source.full} {
        source.full ? mirror(source) : scatter(source);
        if (!source.carry) return;
        const auto carry = std::make_shared<Transposed>(*source.carry);
        matrix_.carry = {carry, &carry->matrix_};
    }

    const Matrix<T>& matrix() const { return matrix_; }

private:
    void mirror(const Matrix<T>& source) {
        const Index units = source.units;
        copy(starts_.data(), source.starts, units + 1);
        copy(columns_.data(), source.columns, source.entries);
        for (Index row = 0; row < units; row += kLanes<T>) {
            transpose_rows(&values_[row], units, source, row);
        }
    }

    void scatter(const Matrix<T>& source) {
        const auto each = [&](auto visit) {
            for (Index row = 0; row < source.units; ++row) {
                for (Index entry = source.starts[row], end = source.starts[row + 1]; entry < end; ++entry) {
                    visit(source.columns[entry], static_cast<int32_t>(row), source.values[entry]);
                }
            }
        };
        const auto put = [&](Index entry, int32_t row, T value) { columns_[entry] = row, values_[entry] = value; };
        sort_into_bins(starts_.data(), source.units, each, put);
    }

    Buffer<int32_t> starts_, columns_;
    Buffer<T> values_;
    Matrix<T> matrix_;
};

}  // namespace
}  // namespace esn
