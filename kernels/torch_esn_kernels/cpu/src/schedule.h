// Running a call's groups of sequences on the threads, as a plan says.
#pragma once

#include "plan.h"

namespace esn {
namespace {

// A group that runs on one thread at a time, a turn of some steps after another.
template <class T, class AnyGroup>
class Runner {
public:
    template <class MakeGroup>
    Runner(const MakeGroup& make_group, Index index) : group_(make_group(index)), sums_(group_.sums_size()) {}

    // Whether it needs another turn.
    bool take_turn(const Plan& plan, Team& team, int worker) {
        const Index steps_between_polls = 1 + static_cast<Index>(1e5 / plan.step_cycles);
        const Index end = at_most(step_ + turn_steps(plan.step_cycles), group_.steps());
        for (Index next_poll = step_; step_ < end; ++step_) {
            if (step_ == next_poll) {
                if (team.stopped(worker)) return false;
                next_poll += steps_between_polls;
            }
            group_.advance(step_, 0, group_.tiles(), sums_.data());
            group_.after_step(step_);
        }
        if (step_ < group_.steps()) return true;
        group_.end();
        return false;
    }

private:
    AnyGroup group_;
    const Buffer<T> sums_;
    Index step_ = 0;
};

template <class T, class MakeGroup>
void run_apart(const MakeGroup& make_group, const Plan& plan, Team& team) {
    using Own = Runner<T, decltype(make_group(0))>;
    std::vector<std::unique_ptr<Own>> runners(plan.groups);
    team.in_turns(plan.workers, plan.groups, [&](int worker, int64_t index) {
        auto& runner = runners[index];
        if (!runner) runner.reset(new Own(make_group, index));
        if (!runner->take_turn(plan, team, worker)) runner.reset();
        return runner != nullptr;
    });
}

template <class T, class AnyGroup>
void run_shared(AnyGroup group, int parts, Team& team) {
    const Buffer<T> sums(parts * group.sums_size());
    const Index tiles = group.tiles();
    team.in_lockstep(
        parts, group.steps(),
        [&](int64_t step, int part) {
            group.advance(step, tiles * part / parts, tiles * (part + 1) / parts, &sums[part * group.sums_size()]);
        },
        [&](int64_t step) { group.after_step(step); });
    if (!team.stopped(0)) group.end();
}

template <class T, class MakeGroup>
void run_groups(const Call& call, const Plan& plan, Team& team, MakeGroup make_group) {
    const std::vector<Index> sequences = call.longest_first();
    const auto numbered = [&](Index index) {
        const Index first = call.batch * index / plan.groups, end = call.batch * (index + 1) / plan.groups;
        return make_group(&sequences[first], static_cast<int>(end - first));
    };
    plan.shares_steps ? run_shared<T>(numbered(0), plan.workers, team) : run_apart<T>(numbered, plan, team);
}

}  // namespace
}  // namespace esn
