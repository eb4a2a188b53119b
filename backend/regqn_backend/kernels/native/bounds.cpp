#include <algorithm>

#include "binding.hpp"

namespace regqn {
namespace {

constexpr Size OWN = -1;

IndexOutput range_kinds(Vector lower, Vector upper) {
  require_size(lower.size, upper);
  IndexOutput kinds(lower.size);
  for (Size at = 0; at < lower.size; ++at) {
    kinds[at] = (lower[at] > -INFINITY) + 2 * (upper[at] < INFINITY) + 4 * (lower[at] == upper[at]);
  }
  return kinds;
}
KERNEL(range_kinds);

bool are_ordinary_ranges(Vector lower, Vector upper, double least, double most) {
  require_size(lower.size, upper);
  for (Size at = 0; at < lower.size; ++at) {
    const double low = lower[at], high = upper[at];
    const bool is_plain = (low > least || low == -INFINITY) && (high < most || high == INFINITY);
    if (!(is_plain && low <= high && low < INFINITY && high > -INFINITY)) return false;
  }
  return true;
}
KERNEL(are_ordinary_ranges);

std::tuple<Output, double> range_violations(Vector values, Vector lower, Vector upper) {
  require_size(values.size, lower, upper);
  Output amounts(values.size);
  const Unlocked unlocked(values.size);
  double most = 0;
  for (Size at = 0; at < values.size; ++at) {
    const double below = lower[at] > -INFINITY ? lower[at] - values[at] : 0;
    const double above = upper[at] < INFINITY ? values[at] - upper[at] : 0;
    most = larger(most, amounts[at] = larger(larger(below, above), 0));
  }
  return {std::move(amounts), most};
}
KERNEL(range_violations);

std::tuple<Output, IndexOutput> tightest_bounds(Vector own, double side, Indices rows,
                                                Indices columns, Vector slopes, Vector offsets,
                                                Vector lower, Vector upper, double tolerance) {
  require_size(rows.size, columns, slopes, offsets);
  require_size(lower.size, upper);
  require_within(rows, lower.size);
  Output bounds(own.size);
  IndexOutput owners(own.size, OWN);
  require_within(columns, std::max<Size>(own.size, 1));  // a constant row has column 0
  const Unlocked unlocked(own.size + rows.size);
  for (Size at = 0; at < own.size; ++at) bounds[at] = side * own[at];
  for (Size at = 0; at < rows.size && own.size; ++at) {
    const Size row = rows[at], column = columns[at], owner = owners[column];
    const double slope = side * slopes[at], target = slope > 0 ? upper[row] : lower[row];
    if (slope == 0) continue;
    const bool is_equality = lower[row] == upper[row];
    double implied = (target - offsets[at]) / slope;
    const double excess = slope * implied + offsets[at] - target;
    if (!is_equality && (slope > 0 ? excess : -excess) > tolerance) {
      implied = std::nextafter(implied, -INFINITY);
    }
    const bool wins_a_tie = is_equality && (owner == OWN || lower[owner] != upper[owner]);
    if (implied < bounds[column] || (implied == bounds[column] && wins_a_tie)) {
      bounds[column] = implied;
      owners[column] = row;
    }
  }
  for (Size at = 0; at < own.size; ++at) bounds[at] = side * bounds[at] + 0.0;
  return {std::move(bounds), std::move(owners)};
}
KERNEL(tightest_bounds);

Output unscaled_point(Vector z, Indices free, Vector scales, Vector lower, Vector upper) {
  require_size(free.size, scales);
  require_size(lower.size, upper);
  require(free.size <= z.size, "There are more free variables than entries.");
  require_within(free, lower.size);
  Output x(lower.size);
  const Unlocked unlocked(x.size);
  std::copy_n(lower.data, x.size, x.data);
  for (Size at = 0; at < free.size; ++at) {
    const Size own = free[at];
    x[own] = smaller(larger(z[at] * scales[at], lower[own]), upper[own]);
  }
  return x;
}
KERNEL(unscaled_point);

std::tuple<Output, double> projected_gradient(Vector x, Vector gradient, Vector lower,
                                              Vector upper) {
  require_size(x.size, gradient, lower, upper);
  Output projected(x.size);
  const Unlocked unlocked(x.size);
  double most = 0;
  bool is_finite = true;
  for (Size at = 0; at < x.size; ++at) {
    projected[at] = larger(smaller(gradient[at], x[at] - lower[at]), x[at] - upper[at]);
    most = larger(most, std::fabs(projected[at]));
    is_finite &= std::isfinite(gradient[at]);
  }
  return {std::move(projected), is_finite ? most : INFINITY};
}
KERNEL(projected_gradient);

std::tuple<Output, Output, bool> active_multipliers(Vector multipliers, Vector values, Vector lower,
                                                    Vector upper, Vector idle_gaps) {
  require_size(multipliers.size, values, lower, upper, idle_gaps);
  Output kept(multipliers.size), gaps(multipliers.size);
  const Unlocked unlocked(kept.size);
  bool has_dropped = false;
  for (Size at = 0; at < kept.size; ++at) {
    const double gap = multipliers[at] > 0 ? upper[at] - values[at] : values[at] - lower[at];
    const bool acts = multipliers[at] != 0 && lower[at] < upper[at];
    const bool is_idle = acts && gap >= idle_gaps[at];
    kept[at] = is_idle ? 0 : multipliers[at];
    gaps[at] = acts && !is_idle ? larger(gap, 0) : 0;
    has_dropped |= is_idle;
  }
  return {std::move(kept), std::move(gaps), has_dropped};
}
KERNEL(active_multipliers);

}  // namespace
}  // namespace regqn
