#include <cstring>

#include "binding.hpp"

namespace regqn {
namespace {

// Without their signs, doubles are ordered as their bits are, and a NaN lies above infinity.
VECTORIZED double largest_magnitude(const double* values, Size count) {
  std::int64_t most = 0;
  for (Size at = 0; at < count; ++at) {
    std::int64_t bits;
    std::memcpy(&bits, values + at, sizeof bits);
    bits &= INT64_MAX;
    most = bits > most ? bits : most;
  }
  double magnitude;
  std::memcpy(&magnitude, &most, sizeof most);
  return magnitude;
}

double largest(Vector vector) {
  const Unlocked unlocked(vector.size);
  return largest_magnitude(vector.data, vector.size);
}
KERNEL(largest);

double absolute_sum(Vector vector) {
  const Unlocked unlocked(vector.size);
  double sum = 0;
  for (Size at = 0; at < vector.size; ++at) sum += std::fabs(vector[at]);
  return sum;
}
KERNEL(absolute_sum);

bool all_finite(Vector vector) { return std::isfinite(largest(std::move(vector))); }
KERNEL(all_finite);

Output finite_entries(Vector vector) {
  Output kept(vector.size);
  const Unlocked unlocked(vector.size);
  for (Size at = 0; at < vector.size; ++at) kept[at] = std::isfinite(vector[at]) ? vector[at] : 0;
  return kept;
}
KERNEL(finite_entries);

bool all_within(Vector amounts, Vector limits) {
  require_size(amounts.size, limits);
  const Unlocked unlocked(amounts.size);
  for (Size at = 0; at < amounts.size; ++at) {
    if (!(amounts[at] <= limits[at])) return false;
  }
  return true;
}
KERNEL(all_within);

}  // namespace
}  // namespace regqn
