#include "binding.hpp"

namespace regqn {
namespace {

std::tuple<Output, Output> matching_sizes(Indices rows, Indices columns, Vector slopes,
                                          Vector terms, Vector gradient, double own_term,
                                          double tiny) {
  require_size(rows.size, columns, slopes);
  require_within(rows, terms.size);
  require_within(columns, gradient.size);
  Output least(gradient.size, INFINITY), most(gradient.size, 0);
  const Unlocked unlocked(rows.size + gradient.size);
  const double huge = 1 / tiny;
  const auto count = [&](Size owner, double size) {
    if (!(size > tiny && size < huge)) return;
    least[owner] = smaller(least[owner], size);
    most[owner] = larger(most[owner], size);
  };
  for (Size at = 0; at < rows.size; ++at) {
    count(columns[at], terms[rows[at]] / std::fabs(slopes[at]));
  }
  for (Size at = 0; at < gradient.size; ++at) count(at, own_term / std::fabs(gradient[at]));
  return {std::move(least), std::move(most)};
}
KERNEL(matching_sizes);

Output moves_within(Vector x, Vector sizes, Vector lower, Vector upper, double share,
                    double least) {
  require_size(x.size, sizes, lower, upper);
  Output moves(x.size);
  const Unlocked unlocked(x.size);
  const double root = std::sqrt(share);
  bool is_near = false;
  for (Size at = 0; at < x.size; ++at) {
    is_near |= smaller(x[at] - lower[at], upper[at] - x[at]) < root * sizes[at];
    moves[at] = share * sizes[at];
  }
  for (Size at = 0; at < x.size && is_near; ++at) {
    const double below = x[at] - lower[at], above = upper[at] - x[at];
    const double nearest = smaller(below, above);
    const double near_size = larger(larger(std::fabs(x[at]), nearest / root), least);
    const double length = share * (nearest > 0 ? smaller(sizes[at], near_size) : sizes[at]);
    moves[at] = above >= below ? smaller(length, above / 2) : -smaller(length, below / 2);
  }
  return moves;
}
KERNEL(moves_within);

}  // namespace
}  // namespace regqn
