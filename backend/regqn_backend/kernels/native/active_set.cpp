#include "binding.hpp"

namespace regqn {
namespace {

std::tuple<Output, Output, Output, Output> guess_system(Vector sides, Vector pressures,
                                                        Vector below, Vector above, Size size,
                                                        double small, double huge) {
  require_size(sides.size, pressures, below, above);
  Output diagonal(sides.size), fixed(sides.size), wanted(sides.size), unknown(sides.size);
  const Unlocked unlocked(sides.size);
  for (Size at = 0; at < sides.size; ++at) {
    const bool is_variable = at < size, is_unknown = (sides[at] != 0) != is_variable;
    const double target = sides[at] > 0 ? above[at] : sides[at] != 0 ? below[at] : 0;
    diagonal[at] = (is_variable ? 1 : -1) * (is_unknown ? small : huge);
    fixed[at] = is_unknown ? 0 : is_variable ? target : -pressures[at];
    wanted[at] = is_variable ? pressures[at] : target;
    unknown[at] = is_unknown;
  }
  return {std::move(diagonal), std::move(fixed), std::move(wanted), std::move(unknown)};
}
KERNEL(guess_system);

std::tuple<Output, Output, Size, double> guess_changes(Vector sides, Vector pressures, Vector below,
                                                       Vector above, Size size, Vector move,
                                                       Vector image, double slack, double rounded,
                                                       double huge) {
  require_size(sides.size, pressures, below, above, move, image);
  Output new_sides(sides.size), held(sides.size);
  const Unlocked unlocked(sides.size);
  Size changes = 0;
  double weakest = INFINITY;
  for (Size at = 0; at < sides.size; ++at) {
    const double pressure = at < size ? pressures[at] - image[at] : pressures[at] + move[at];
    const double reached = at < size ? move[at] : image[at];
    held[at] = below[at] == above[at] ? huge : pressure * sides[at];
    if (sides[at] == 0) {
      new_sides[at] = (reached - above[at] > slack) - (below[at] - reached > slack);
    } else {
      new_sides[at] = held[at] < -rounded ? 0 : sides[at];
      weakest = smaller(weakest, held[at]);
    }
    changes += new_sides[at] != sides[at];
    if (!std::isfinite(move[at])) weakest = NAN;
  }
  return {std::move(new_sides), std::move(held), changes, weakest};
}
KERNEL(guess_changes);

}  // namespace
}  // namespace regqn
