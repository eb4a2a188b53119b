#include "binding.hpp"

namespace regqn {
namespace {

Output at_least(Vector diagonal, Vector least) {
  require_size(diagonal.size, least);
  Output raised(diagonal.size);
  for (Size at = 0; at < diagonal.size; ++at) {
    raised[at] = std::fabs(diagonal[at]) < std::fabs(least[at]) ? least[at] : diagonal[at];
  }
  return raised;
}
KERNEL(at_least);

Size negative_eigenvalues(Vector pivots, Vector exchanges) {
  require_size(pivots.size, exchanges);
  Size paired = 0, single = 0;
  for (Size at = 0; at < pivots.size; ++at) {
    if (!std::isfinite(pivots[at])) return -1;
    paired += exchanges[at] < 0;
    single += pivots[at] < 0 && !(exchanges[at] < 0);
  }
  return paired / 2 + single;
}
KERNEL(negative_eigenvalues);

}  // namespace
}  // namespace regqn
