#include "binding.hpp"

namespace regqn {
namespace {

std::tuple<double, double, double> weighted_norms(Vector diagonal, Vector right, Vector solution,
                                                  Vector image) {
  require_size(diagonal.size, right, solution, image);
  const Unlocked unlocked(diagonal.size);
  double of_right = 0, of_solution = 0, of_residual = 0;
  for (Size at = 0; at < diagonal.size; ++at) {
    const double weight = 1 / std::sqrt(larger(std::fabs(diagonal[at]), 1));
    const double wanted = weight * right[at], unweighted = solution[at] / weight;
    const double residual = wanted - weight * (image[at] + diagonal[at] * solution[at]);
    of_right += wanted * wanted;
    of_solution += unweighted * unweighted;
    of_residual += residual * residual;
  }
  return {std::sqrt(of_right), std::sqrt(of_solution), std::sqrt(of_residual)};
}
KERNEL(weighted_norms);

}  // namespace
}  // namespace regqn
