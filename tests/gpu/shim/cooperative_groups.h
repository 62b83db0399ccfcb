// The grid-wide barrier, for the stand-in of cuda_runtime.h. Outside a cooperative launch it crashes.
#pragma once

#include "cuda_runtime.h"

namespace cooperative_groups {

struct grid_group {
  void sync(int line = __builtin_LINE()) { shim::meet(shim::grid, line); }
};

inline grid_group this_grid() { return {}; }

}  // namespace cooperative_groups
