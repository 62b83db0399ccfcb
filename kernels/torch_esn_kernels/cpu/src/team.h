// The threads of one call, and the means of stopping them.
#pragma once

#include <atomic>
#include <chrono>
#include <cstdint>
#include <functional>

namespace esn {

class Team {
public:
    using Clock = std::chrono::steady_clock;

    // `interrupted`, if given, is asked a few times a second, on the calling thread only.
    Team(int size, std::function<bool()> interrupted);

    int size() const { return size_; }

    // Whether to abandon the work. Worker 0 is the calling thread.
    bool stopped(int worker);

    // Runs task(worker, index) for every index below `tasks`. They start in order.
    void for_each(int workers, int64_t tasks, const std::function<void(int, int64_t)>& task);

    // Lets a task of for_each wait until earlier ones have brought `count` up to `least`. False if stopped.
    bool await(int worker, const std::atomic<int64_t>& count, int64_t least);

    // Runs turn(worker, index) until it returns false, for every index below `tasks`. The last few tasks take
    // turns on the workers, which so finish together whatever the number of tasks and the pace of each core.
    void in_turns(int workers, int64_t tasks, const std::function<bool(int, int64_t)>& turn);

    // For each step in turn, runs part(step, index) for every index below `parts`, then after(step).
    // There is no barrier: a thread that has lost its core is not waited for unless it holds a part.
    void in_lockstep(int parts, int64_t steps, const std::function<void(int64_t, int)>& part,
                     const std::function<void(int64_t)>& after);

private:
    // Runs body(0) here, and body(1) ... on those helpers that turn up before it returns.
    void run(int workers, const std::function<void(int)>& body);

    int size_;
    std::function<bool()> interrupted_;
    Clock::time_point next_poll_;
    std::atomic<bool> stopped_{false};
};

}  // namespace esn
