// The scatter of rows [x y], in float64. BLAS would need them converted and centred first, would then pack
// them twice, and would set its threads spinning against those of the recurrence. Here one pass converts,
// centres and packs, and the packed rows serve both sides of the product.
#pragma once

#include "plan.h"

namespace esn {
namespace {

template <class T>
class Gram {
public:
    explicit Gram(const GramCall& call)
        : call_(call),
          width_(call.features + call.outputs),
          strips_(ceil_div(width_, kStrip)),
          depth_(ceil_div(call.rows, ceil_div(call.rows, width_ < 2000 ? kDepth : kDepth * 3 / 2))),
          blocks_(ceil_div(call.rows, depth_)),
          strip_size_((depth_ + 1) * kStrip),  // one spare row keeps the strips off the same cache sets
          block_size_((strips_ + kVectors) * strip_size_),
          origin_(strips_ * kStrip),
          point_(strips_ * kStrip),
          packed_(at_most<Index>(blocks_, 2) * block_size_) {
        copy(origin_.data(), call.origin.at<double>(), width_);
    }

    void run(Team& team) const {
        const double cycles = 0.5 * depth_ * strips_ * (width_ / 2 + 4 * kStrip);
        const int workers = static_cast<int>(std::clamp<double>(cycles / kCyclesWorthAThread, 1, team.size()));
        find_point(team, workers);
        add_products(team, workers);
    }

private:
    // A strip is one vector of columns. A tile of the result is one strip by kVectors, all in registers.
    static constexpr int kStrip = kLanes<double>, kVectors = 3;
    // Rows at a time, and strips that stay in the second-level cache while the others pass by.
    static constexpr Index kDepth = 256, kPanel = 24, kTallest = 128;
    static constexpr Index kBand = 16, kSummed = 64;  // rows that one task packs, or sums

    struct Task {
        Index panel, first, end;  // the strips from `panel` on, against the strips [first, end)
    };

    ESN_INLINE Vec<double> deviation(Index row, Index strip) const {
        const Index first = strip * kStrip;
        const T* x = call_.x.at<T>(row);
        if (first + kStrip <= call_.features) return load_as_double(x + first) - load(&origin_[first]);
        double values[kStrip] = {};
        for (Index column = first; column < at_most(first + kStrip, width_); ++column) {
            values[column - first] =
                column < call_.features ? x[column] : call_.y.at<double>(row)[column - call_.features];
        }
        return load(values) - load(&origin_[first]);
    }

    double weight(Index row) const { return call_.weight ? call_.weight.at<double>()[row] : 1; }

    // Each block of rows has sums of its own, so the result does not depend on the threads.
    void find_point(Team& team, int workers) const {
        const Index blocks = ceil_div(call_.rows, kSummed), size = strips_ * kStrip;
        const Buffer<double> sums(blocks * size);
        team.for_each(workers, blocks, [&](int, int64_t block) {
            for (Index row = block * kSummed; row < at_most((block + 1) * kSummed, call_.rows); ++row) {
                const Vec<double> factor = splat(weight(row));
                for (Index strip = 0; strip < strips_; ++strip) {
                    double* sum = &sums[block * size + strip * kStrip];
                    store(sum, fma(deviation(row, strip), factor, load(sum)));
                }
            }
        });
        for (Index block = 1; block < blocks; ++block) add(sums.data(), &sums[block * size], size);
        copy(call_.sums.at<double>(), sums.data(), width_);
        for (Index column = 0; column < width_; ++column) point_[column] = call_.pull * sums[column];
    }

    // Each block is packed half way through the products of the one before, into the memory of the one before that.
    // So what a task needs is normally long done, and no thread idles: on a busy host it would lose its core.
    void add_products(Team& team, int workers) const {
        const std::vector<Task> tasks = divide(workers);
        const Index products = tasks.size(), bands = ceil_div(depth_, kBand), round = bands + products;
        const Index early = products / 2;  // of a block's products, those that start before the next is packed
        std::vector<std::atomic<int64_t>> bands_packed(blocks_), products_done(blocks_), blocks_added(products);
        team.for_each(workers, (blocks_ + 1) * round, [&](int worker, int64_t index) {
            const Index next = index / round, band = index % round - early;
            if (band >= 0 && band < bands) {
                if (next == blocks_ || (next > 1 && !team.await(worker, products_done[next - 2], products))) return;
                pack(next, band);
                ++bands_packed[next];
            } else if (next > 0) {
                const Index block = next - 1, task = early + (band < 0 ? band : band - bands);
                if (!team.await(worker, bands_packed[block], bands)) return;
                if (!team.await(worker, blocks_added[task], block)) return;
                multiply(block, tasks[task]);
                ++blocks_added[task], ++products_done[block];
            }
        });
    }

    double* packed(Index block, Index strip) const { return &packed_[block % 2 * block_size_ + strip * strip_size_]; }
    Index rows_in(Index block) const { return at_most(call_.rows - block * depth_, depth_); }

    void pack(Index block, Index band) const {
        const Index first = block * depth_, begin = band * kBand, end = at_most(begin + kBand, rows_in(block));
        double scales[kBand];
        for (Index row = begin; row < end; ++row) scales[row - begin] = std::sqrt(weight(first + row));
        for (Index strip = 0; strip < strips_; ++strip) {
            const Vec<double> point = load(&point_[strip * kStrip]);
            for (Index row = begin; row < end; ++row) {
                store(packed(block, strip) + row * kStrip,
                      (deviation(first + row, strip) - point) * scales[row - begin]);
            }
        }
    }

    // Pieces of the lower triangle: several for each worker, and the largest first. Ctrl-C is heard between
    // them, so none is tall: the first piece to cross a row of a new matrix waits for all its pages.
    std::vector<Task> divide(int workers) const {
        const Index height = std::clamp(strips_ * strips_ / (4 * workers * kPanel), kPanel, kTallest);
        std::vector<Task> tasks;
        for (Index panel = 0; panel < strips_; panel += kPanel) {
            for (Index first = panel; first < strips_; first += height) {
                tasks.push_back({panel, first, at_most(first + height, strips_)});
            }
        }
        const auto size = [](const Task& task) {
            return 2 * (task.end - task.first) - kPanel * (task.first == task.panel);
        };
        std::sort(tasks.begin(), tasks.end(), [&](const Task& a, const Task& b) { return size(a) > size(b); });
        return tasks;
    }

    void multiply(Index block, Task task) const {
        for (Index down = task.first; down < task.end; ++down) {
            for (Index across = task.panel; across < at_most(task.panel + kPanel, down + 1); across += kVectors) {
                const bool wanted = across * kStrip < call_.features || across + kVectors > down;
                if (wanted) tile(block, down, across);
            }
        }
    }

    __attribute__((noinline)) void tile(Index block, Index down, Index across) const {
        const Index top = down * kStrip, left = across * kStrip, next = strip_size_;
        const bool inside = top + kStrip <= call_.features && across + kVectors <= down;
        for (int r = 0; inside && r < kStrip; ++r) {
            const double* target = call_.lower.at<double>(top + r) + left;
            for (int v = 0; v <= kVectors; ++v) __builtin_prefetch(target + v * kStrip, 1, 2);
        }
        const double *a = packed(block, down), *b = packed(block, across);
        Vec<double> sums[kStrip][kVectors] = {};
        for (const double* end = a + rows_in(block) * kStrip; a != end; a += kStrip, b += kStrip) {
            __builtin_prefetch(a + next, 0, 2);
            Vec<double> right[kVectors];
            ESN_UNROLL for (int v = 0; v < kVectors; ++v) {
                __builtin_prefetch(b + v * next + 8 * kStrip);
                right[v] = load(b + v * next);
            }
            ESN_UNROLL for (int r = 0; r < kStrip; ++r) {
                const Vec<double> value = splat(a[r]);
                ESN_UNROLL for (int v = 0; v < kVectors; ++v) sums[r][v] = fma(value, right[v], sums[r][v]);
            }
        }
        double spilled[kStrip][kVectors * kStrip];
        ESN_UNROLL for (int r = 0; r < kStrip; ++r) {
            double* target = inside ? call_.lower.at<double>(top + r) + left : spilled[r];
            ESN_UNROLL for (int v = 0; v < kVectors; ++v) {
                store(target + v * kStrip, inside ? load(target + v * kStrip) + sums[r][v] : sums[r][v]);
            }
        }
        for (Index row = top; !inside && row < at_most(top + kStrip, width_); ++row) {
            add_to_row(row, left, at_most<Index>(left + kVectors * kStrip, row + 1), spilled[row - top]);
        }
    }

    // Of the products among the targets, only the squares are kept.
    void add_to_row(Index row, Index first, Index end, const double* values) const {
        const Index output = row - call_.features;
        if (output < 0) return add(call_.lower.at<double>(row) + first, values, end - first);
        for (Index column = first; column < end; ++column) {
            if (column < call_.features) call_.cross.at<double>(column)[output] += values[column - first];
            if (column == row) call_.squares.at<double>()[output] += values[column - first];
        }
    }

    const GramCall& call_;
    const Index width_, strips_, depth_, blocks_, strip_size_, block_size_;
    const Buffer<double> origin_, point_, packed_;
};

template <class T>
void gram(const GramCall& call, Team& team) {
    if (call.rows > 0) Gram<T>(call).run(team);
}

}  // namespace
}  // namespace esn
