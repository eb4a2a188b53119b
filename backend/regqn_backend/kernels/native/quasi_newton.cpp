#include <vector>

#include "binding.hpp"
#include "sums.hpp"

namespace regqn {
namespace {

VECTORIZED double inner(const double* left, const double* right, Size size) {
  return sum_of(size, [=](Size at) { return left[at] * right[at]; });
}

VECTORIZED void add_multiple(double* target, const double* vector, double factor, Size size) {
  for (Size at = 0; at < size; ++at) target[at] += factor * vector[at];
}

Output two_loop_step(Vector steps, Vector changes, Size oldest, Vector gradient, Vector diagonal,
                     double gamma, double mu, double least_curvature) {
  const Size size = gradient.size, count = size ? steps.size / size : 0;
  require_size(count * size, steps, changes);
  if (diagonal.size) require_size(size, diagonal);
  require(oldest >= 0 && (oldest < count || !oldest), "The oldest pair is out of range.");
  Output vector(size);
  std::vector<double> space(size + 2 * count);
  double *const shifted = space.data(), *const alphas = shifted + size;
  double* const curvatures = alphas + count;
  const Unlocked unlocked(steps.size);
  const auto weight = [&](Size at) { return diagonal.size ? gamma * diagonal[at] : gamma; };
  const auto shifted_change = [&](Size first) -> const double* {
    if (mu == 0) return changes.data + first;
    for (Size at = 0; at < size; ++at) {
      shifted[at] = changes[first + at] + mu * weight(at) * steps[first + at];
    }
    return shifted;
  };
  for (Size at = 0; at < size; ++at) vector[at] = -gradient[at];
  for (Size age = count - 1; age >= 0; --age) {
    const Size first = (oldest + age) % count * size;
    const double* step = steps.data + first;
    const double curvature = inner(step, changes.data + first, size);
    if (!(curvature >= least_curvature)) continue;  // its entry of `curvatures` stays 0
    const double* change = shifted_change(first);
    curvatures[age] = mu == 0 ? curvature : inner(step, change, size);
    alphas[age] = inner(step, vector.data, size) / curvatures[age];
    add_multiple(vector.data, change, -alphas[age], size);
  }
  for (Size at = 0; at < size; ++at) vector[at] /= (1 + mu) * weight(at);
  for (Size age = 0; age < count; ++age) {
    if (curvatures[age] == 0) continue;
    const Size first = (oldest + age) % count * size;
    const double beta = inner(shifted_change(first), vector.data, size) / curvatures[age];
    add_multiple(vector.data, steps.data + first, alphas[age] - beta, size);
  }
  return vector;
}
KERNEL(two_loop_step);

std::tuple<Output, Output> fitted_diagonal(Vector sums, Vector step, Vector change, double kept,
                                           double prior, double step_weight, double change_weight) {
  const Size size = step.size;
  require_size(size, change);
  require_size(2 * size, sums);
  Output faded(2 * size), entries(size);
  const Unlocked unlocked(size);
  const double floor = (1 - kept) * prior;
  for (Size at = 0; at < size; ++at) {
    const double changes = (kept * sums[at] + floor) + change_weight * (change[at] * change[at]);
    const double steps = (kept * sums[size + at] + floor) + step_weight * (step[at] * step[at]);
    faded[at] = changes;
    faded[size + at] = steps;
    entries[at] = std::sqrt(changes / steps);
  }
  return {std::move(faded), std::move(entries)};
}
KERNEL(fitted_diagonal);

std::tuple<double, double> diagonal_norms(Vector diagonal, Vector step, Vector change) {
  const Size size = diagonal.size;
  require_size(size, step, change);
  const Unlocked unlocked(size);
  return {sum_of(size, [&](Size at) { return step[at] * step[at] * diagonal[at]; }),
          sum_of(size, [&](Size at) { return change[at] / diagonal[at] * change[at]; })};
}
KERNEL(diagonal_norms);

Output free_variables(Vector x, Vector gradient, Vector lower, Vector upper) {
  require_size(x.size, gradient, lower, upper);
  Output free(x.size);
  const Unlocked unlocked(x.size);
  for (Size at = 0; at < x.size; ++at) {
    const bool is_off_lower = (x[at] > lower[at]) | (gradient[at] < 0);
    free[at] = is_off_lower & ((x[at] < upper[at]) | (gradient[at] > 0));
  }
  return free;
}
KERNEL(free_variables);

}  // namespace
}  // namespace regqn
