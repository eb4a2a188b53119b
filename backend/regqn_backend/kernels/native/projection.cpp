#include "binding.hpp"
#include "sums.hpp"

namespace regqn {
namespace {

// It keeps a NaN in the value, and has the form of the processor's own maximum and minimum.
inline double clip(double value, double lower, double upper) {
  const double raised = lower > value ? lower : value;
  return upper < raised ? upper : raised;
}

VECTORIZED void clip_all(double* out, const double* values, const double* lower,
                         const double* upper, Size size) {
  for (Size at = 0; at < size; ++at) out[at] = clip(values[at], lower[at], upper[at]);
}

Output clipped(Vector vector, Vector lower, Vector upper) {
  require_size(vector.size, lower, upper);
  Output result(vector.size);
  const Unlocked unlocked(vector.size);
  clip_all(result.data, vector.data, lower.data, upper.data, vector.size);
  return result;
}
KERNEL(clipped);

VECTORIZED double sum_changes(const double* values, const double* move, double length,
                              const double* lower, const double* upper, const double* normal,
                              Size size) {
  constexpr Size BLOCK = 256;
  double changes[BLOCK], sum = 0;
  for (Size first = 0; first < size; first += BLOCK) {
    const Size count = size - first < BLOCK ? size - first : BLOCK;
    for (Size at = first; at < first + count; ++at) {
      const double after = clip(values[at] - length * move[at], lower[at], upper[at]);
      changes[at - first] = normal[at] * (after - clip(values[at], lower[at], upper[at]));
    }
    sum += sum_of(count, [&](Size at) { return changes[at]; });
  }
  return sum;
}

double clipped_change(Vector vector, Vector move, double length, Vector lower, Vector upper,
                      Vector normal) {
  require_size(vector.size, move, lower, upper, normal);
  const Unlocked unlocked(vector.size);
  return sum_changes(vector.data, move.data, length, lower.data, upper.data, normal.data,
                     vector.size);
}
KERNEL(clipped_change);

std::tuple<Output, Output> direction_limits(Vector x, Vector lower, Vector upper) {
  require_size(x.size, lower, upper);
  Output below(x.size), above(x.size);
  const Unlocked unlocked(x.size);
  for (Size at = 0; at < x.size; ++at) below[at] = x[at] <= lower[at] ? 0.0 : -INFINITY;
  for (Size at = 0; at < x.size; ++at) above[at] = x[at] >= upper[at] ? 0.0 : INFINITY;
  return {std::move(below), std::move(above)};
}
KERNEL(direction_limits);

std::tuple<Output, Output> step_limits(Vector x, Vector gradient, Vector lower, Vector upper) {
  require_size(x.size, gradient, lower, upper);
  Output below(x.size), above(x.size);
  const Unlocked unlocked(x.size);
  for (Size at = 0; at < x.size; ++at) {
    const bool is_off_lower = (x[at] > lower[at]) | (gradient[at] < 0);
    const bool is_free = is_off_lower & ((x[at] < upper[at]) | (gradient[at] > 0));
    const double down = lower[at] - x[at], up = upper[at] - x[at];
    below[at] = is_free ? down : 0.0;
    above[at] = is_free ? up : 0.0;
  }
  return {std::move(below), std::move(above)};
}
KERNEL(step_limits);

Output end_of_step(Vector x, Vector step, Vector lower, Vector upper) {
  require_size(x.size, step, lower, upper);
  Output end(x.size);
  const Unlocked unlocked(x.size);
  for (Size at = 0; at < x.size; ++at) {
    const double low = lower[at], high = upper[at], inside = clip(x[at] + step[at], low, high);
    const double unless_low = step[at] >= high - x[at] ? high : inside;
    end[at] = step[at] <= low - x[at] ? low : unless_low;
  }
  return end;
}
KERNEL(end_of_step);

}  // namespace
}  // namespace regqn
