#include "binding.hpp"

namespace regqn {
namespace {

Output sum_by(Indices groups, Vector values, Size size) {
  require_size(groups.size, values);
  require_within(groups, size);
  Output sums(size, 0);
  const Unlocked unlocked(values.size);
  for (Size at = 0; at < values.size; ++at) sums[groups[at]] += values[at];
  return sums;
}
KERNEL(sum_by);

// Folds each term A(i, j) v(j) into entry i of the result.
template <class Fold>
Output fold_terms(const Indices& rows, const Indices& columns, const Vector& values,
                  const Vector& vector, Size size, Fold fold) {
  require_size(values.size, rows, columns);
  require_within(rows, size);
  require_within(columns, vector.size);
  Output image(size, 0);
  const Unlocked unlocked(values.size);
  for (Size at = 0; at < values.size; ++at) {
    image[rows[at]] = fold(image[rows[at]], values[at] * vector[columns[at]]);
  }
  return image;
}

Output product(Indices rows, Indices columns, Vector values, Vector vector, Size size) {
  return fold_terms(rows, columns, values, vector, size,
                    [](double sum, double term) { return sum + term; });
}
KERNEL(product);

Output term_sums(Indices rows, Indices columns, Vector values, Vector vector, Size size) {
  return fold_terms(rows, columns, values, vector, size,
                    [](double sum, double term) { return sum + std::fabs(term); });
}
KERNEL(term_sums);

Output term_maxima(Indices rows, Indices columns, Vector values, Vector vector, Size size) {
  return fold_terms(rows, columns, values, vector, size,
                    [](double most, double term) { return larger(most, std::fabs(term)); });
}
KERNEL(term_maxima);

Output symmetric_product(Indices rows, Indices columns, Vector values, Vector vector) {
  require_size(values.size, rows, columns);
  require_within(rows, vector.size);
  require_within(columns, vector.size);
  Output image(vector.size, 0);
  const Unlocked unlocked(values.size);
  for (Size at = 0; at < values.size; ++at) {
    const Size row = rows[at], column = columns[at];
    image[row] += values[at] * vector[column];
    if (row != column) image[column] += values[at] * vector[row];
  }
  return image;
}
KERNEL(symmetric_product);

}  // namespace
}  // namespace regqn
