// The factorization is the up-looking one of Davis, Direct Methods for Sparse Linear Systems
// (2006), chapter 4. Inside the workspace, every vector is in the order of elimination.
#include <algorithm>
#include <vector>

#include "binding.hpp"

namespace regqn {
namespace {

using Index = std::int32_t;
using Values = std::vector<double>;

struct Compressed {
  std::vector<Size> starts;
  std::vector<Index> indices;

  // `starts` holds each list's length in the place after its own.
  void accumulate_lengths() {
    for (std::size_t at = 1; at < starts.size(); ++at) starts[at] += starts[at - 1];
    indices.resize(starts.back());
  }
};

VECTORIZED void subtract_multiple(double* __restrict target, const double* __restrict source,
                                  double multiple, Size count) {
  for (Size at = 0; at < count; ++at) target[at] -= multiple * source[at];
}

VECTORIZED double dot(const double* first, const double* second, Size count) {
  double sums[4] = {};
  Size at = 0;
  for (; at + 4 <= count; at += 4) {
    for (int lane = 0; lane < 4; ++lane) sums[lane] += first[at + lane] * second[at + lane];
  }
  for (; at < count; ++at) sums[0] += first[at] * second[at];
  return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

struct Workspace {
  static constexpr const char* NAME = "regqn.ldl";
  Size size;
  std::vector<Index> order;
  Compressed upper;          // by columns, without the diagonal
  Values entries;            // those of `upper`, and then the diagonal
  std::vector<Size> places;  // of the caller's entries
  Compressed factor_columns, factor_rows;
  Values factor, inverse_pivots;
  std::vector<Size> ends;       // of the columns, while they fill
  std::vector<Values> scratch;

  const double* own_diagonal() const { return entries.data() + upper.indices.size(); }
  Size operations() const { return entries.size() + factor.size(); }

  double* vector(std::size_t number) {
    while (scratch.size() <= number) scratch.emplace_back(size);
    return scratch[number].data();
  }

  double* gather(const Vector& source, std::size_t number) {
    double* target = vector(number);
    for (Size at = 0; at < size; ++at) target[at] = source[order[at]];
    return target;
  }

  void scatter(const double* source, const Output& target) const {
    for (Size at = 0; at < size; ++at) target[order[at]] = source[at];
  }

  // Row k of the factor has the nodes on the elimination tree's paths from column k's entries.
  template <class Visit>
  void visit_factor(Visit visit) const {
    std::vector<Index> parents(size, -1), marks(size);
    for (Index row = 0; row < size; ++row) {
      marks[row] = row;
      for (Size at = upper.starts[row]; at < upper.starts[row + 1]; ++at) {
        for (Index node = upper.indices[at]; marks[node] != row; node = parents[node]) {
          if (parents[node] < 0) parents[node] = row;
          marks[node] = row;
          visit(row, node);
        }
      }
    }
  }

  // It waits for the first factorization, as a matrix that is always pivoted needs none.
  void analyse() {
    Compressed columns, rows;
    columns.starts.assign(size + 1, 0);
    rows.starts.assign(size + 1, 0);
    visit_factor([&](Index row, Index column) {
      ++rows.starts[row + 1];
      ++columns.starts[column + 1];
    });
    columns.accumulate_lengths();
    rows.accumulate_lengths();
    ends = columns.starts;
    visit_factor([&](Index row, Index column) { columns.indices[ends[column]++] = row; });
    ends = rows.starts;
    for (Index column = 0; column < size; ++column) {
      for (Size at = columns.starts[column]; at < columns.starts[column + 1]; ++at) {
        rows.indices[ends[columns.indices[at]]++] = column;
      }
    }
    factor.resize(columns.indices.size());
    inverse_pivots.resize(size);
    factor_rows = std::move(rows);
    factor_columns = std::move(columns);
  }

  bool is_analysed() const { return !factor_columns.starts.empty(); }

  template <class Entry>
  void multiply(const double* __restrict vector, double* __restrict image, Entry entry) const {
    const double* diagonal = own_diagonal();
    for (Size column = 0; column < size; ++column) {
      double sum = entry(diagonal[column]) * vector[column];
      for (Size at = upper.starts[column]; at < upper.starts[column + 1]; ++at) {
        sum += entry(entries[at]) * vector[upper.indices[at]];
        image[upper.indices[at]] += entry(entries[at]) * vector[column];
      }
      image[column] = sum;
    }
  }

  void multiply(const double* vector, double* image) const {
    multiply(vector, image, [](double entry) { return entry; });
  }

  void solve(double* __restrict x) const {
    const Size* starts = factor_columns.starts.data();
    const Index* rows = factor_columns.indices.data();
    for (Size column = 0; column < size; ++column) {
      const double value = x[column];
      for (Size at = starts[column]; at < starts[column + 1]; ++at) {
        x[rows[at]] -= factor[at] * value;
      }
    }
    for (Size column = size; column-- > 0;) {
      double value = x[column] * inverse_pivots[column];
      // The nearest rows come last, as they are the last to be known.
      for (Size at = starts[column + 1]; at-- > starts[column];) value -= factor[at] * x[rows[at]];
      x[column] = value;
    }
  }
};

std::unique_ptr<Workspace> new_workspace(Indices rows, Indices columns, Indices order) {
  const Size size = order.size;
  require(size < INT32_MAX, "The matrix is too large.");
  require_size(rows.size, columns);
  for (const Indices* indices : {&rows, &columns, &order}) require_within(*indices, size);
  const Unlocked unlocked(rows.size);
  auto workspace = std::make_unique<Workspace>();
  workspace->size = size;
  workspace->order.assign(order.data, order.data + size);
  std::vector<Index> ranks(size, -1);
  for (Index rank = 0; rank < size; ++rank) {
    require(ranks[order[rank]] < 0, "The order is no permutation.");
    ranks[order[rank]] = rank;
  }
  Compressed& upper = workspace->upper;
  upper.starts.assign(size + 1, 0);
  for (Size at = 0; at < rows.size; ++at) {
    upper.starts[std::max(ranks[rows[at]], ranks[columns[at]]) + 1] += rows[at] != columns[at];
  }
  upper.accumulate_lengths();
  std::vector<Size> ends = upper.starts;
  workspace->places.resize(rows.size);
  for (Size at = 0; at < rows.size; ++at) {
    const auto [row, column] = std::minmax(ranks[rows[at]], ranks[columns[at]]);
    workspace->places[at] = row == column ? upper.starts.back() + row : ends[column]++;
    if (row != column) upper.indices[workspace->places[at]] = row;
  }
  workspace->entries.resize(upper.starts.back() + size);
  return workspace;
}
KERNEL(new_workspace);

void load_entries(Workspace& workspace, Vector entries) {
  require_size(workspace.places.size(), entries);
  const Unlocked unlocked(entries.size);
  for (Size at = 0; at < entries.size; ++at) workspace.entries[workspace.places[at]] = entries[at];
}
KERNEL(load_entries);

Output times_loaded(Workspace& workspace, Vector vector) {
  require_size(workspace.size, vector);
  Output image(vector.size);
  const Unlocked unlocked(workspace.entries.size());
  double* ordered = workspace.vector(1);
  workspace.multiply(workspace.gather(vector, 0), ordered);
  workspace.scatter(ordered, image);
  return image;
}
KERNEL(times_loaded);

VECTORIZED void invert_roots(const double* __restrict values, double* __restrict inverses,
                             Size count) {
  for (Size at = 0; at < count; ++at) inverses[at] = 1 / std::sqrt(values[at]);
}

Output perturbed_diagonal(Workspace& workspace, Vector diagonal, Vector least, Size passes) {
  const Size size = workspace.size;
  require_size(size, diagonal, least);
  Output perturbed(size);
  const Unlocked unlocked(workspace.entries.size());
  double *added = workspace.gather(diagonal, 0), *sizes = workspace.vector(1);
  double *scales = workspace.vector(2), *sums = workspace.vector(3);
  const auto magnitude = [](double entry) { return std::fabs(entry); };
  std::fill_n(scales, size, 1.0);
  workspace.multiply(scales, sums, magnitude);
  for (Size at = 0; at < size; ++at) {
    added[at] = std::fabs(added[at]) + (sums[at] == 0);
    sizes[at] = sums[at] + added[at];
  }
  for (Size pass = 0; pass < passes; ++pass) {
    invert_roots(sizes, scales, size);
    workspace.multiply(scales, sums, magnitude);
    for (Size at = 0; at < size; ++at) sizes[at] = sums[at] / scales[at] + added[at];
  }
  for (Size at = 0; at < size; ++at) {
    const Index own = workspace.order[at];
    const double floor = least[own] * sizes[at];
    perturbed[own] = std::fabs(diagonal[own]) < std::fabs(floor) ? floor : diagonal[own];
  }
  return perturbed;
}
KERNEL(perturbed_diagonal);

Size factor_loaded(Workspace& workspace, Vector diagonal) {
  const Size size = workspace.size;
  require_size(size, diagonal);
  const Unlocked unlocked(workspace.operations());
  if (!workspace.is_analysed()) workspace.analyse();
  const Compressed &upper = workspace.upper, &by_rows = workspace.factor_rows;
  const Size* starts = workspace.factor_columns.starts.data();
  const Index* rows = workspace.factor_columns.indices.data();
  double* __restrict factor = workspace.factor.data();
  double* __restrict inverse_pivots = workspace.inverse_pivots.data();
  double* __restrict row_values = workspace.vector(0);
  Size* ends = workspace.ends.data();
  std::copy_n(starts, size, ends);
  std::fill_n(row_values, size, 0.0);
  Size negatives = 0;
  for (Size row = 0; row < size; ++row) {
    for (Size at = upper.starts[row]; at < upper.starts[row + 1]; ++at) {
      row_values[upper.indices[at]] = workspace.entries[at];
    }
    double pivot = workspace.own_diagonal()[row] + diagonal[workspace.order[row]];
    for (Size link = by_rows.starts[row]; link < by_rows.starts[row + 1]; ++link) {
      const Index column = by_rows.indices[link];
      const Size end = ends[column]++;
      const double value = std::exchange(row_values[column], 0.0);
      for (Size at = starts[column]; at < end; ++at) row_values[rows[at]] -= factor[at] * value;
      factor[end] = value * inverse_pivots[column];
      pivot -= value * factor[end];
    }
    if (pivot == 0 || !std::isfinite(pivot)) {
      std::fill_n(inverse_pivots, size, NAN);
      return -1;
    }
    negatives += pivot < 0;
    inverse_pivots[row] = 1 / pivot;
  }
  return negatives;
}
KERNEL(factor_loaded);

Output solve_factored(Workspace& workspace, Vector right) {
  require_size(workspace.size, right);
  require(workspace.is_analysed(), "Nothing has been factored.");
  Output solution(right.size);
  const Unlocked unlocked(workspace.operations());
  double* x = workspace.gather(right, 0);
  workspace.solve(x);
  workspace.scatter(x, solution);
  return solution;
}
KERNEL(solve_factored);

std::tuple<Output, double> solve_refined(Workspace& workspace, Vector diagonal, Vector right,
                                         double accuracy, double excuse, double largest_solution,
                                         Size max_steps, double stagnation) {
  const Size n = workspace.size;
  require_size(n, diagonal, right);
  require(workspace.is_analysed(), "Nothing has been factored.");
  Output result(n);
  const Unlocked unlocked(workspace.operations());
  double *added = workspace.gather(diagonal, 0), *wanted = workspace.gather(right, 1);
  double *solution = workspace.gather(right, 2), *weights = workspace.vector(3);
  double *residual = workspace.vector(4), *better = workspace.vector(5);
  constexpr Size BASIS = 6;  // the first vector of the directions and their images
  const auto norm = [n](const double* vector) { return std::sqrt(dot(vector, vector, n)); };
  const auto weighted_image = [&](const double* vector, double* image) {
    workspace.multiply(vector, image);
    for (Size at = 0; at < n; ++at) image[at] = weights[at] * (image[at] + added[at] * vector[at]);
  };
  const auto residual_norm = [&](const double* vector) {
    weighted_image(vector, residual);
    for (Size at = 0; at < n; ++at) residual[at] = wanted[at] - residual[at];
    return norm(residual);
  };

  for (Size at = 0; at < n; ++at) residual[at] = larger(std::fabs(added[at]), 1);
  invert_roots(residual, weights, n);
  workspace.solve(solution);
  for (Size at = 0; at < n; ++at) wanted[at] *= weights[at];
  for (Size at = 0; at < n; ++at) residual[at] = solution[at] / weights[at];
  double size = norm(wanted);
  size += excuse * std::min(largest_solution * size, norm(residual));
  double error = residual_norm(solution);
  if (error > accuracy * size) {
    std::copy_n(solution, n, better);
    double left = error;
    for (Size count = 0; count < max_steps; ++count) {
      double* direction = workspace.vector(BASIS + 2 * count);
      double* image = workspace.vector(BASIS + 2 * count + 1);
      for (Size at = 0; at < n; ++at) direction[at] = residual[at] / weights[at];
      workspace.solve(direction);
      weighted_image(direction, image);
      for (Size earlier = 0; earlier < count; ++earlier) {
        const double* its_image = workspace.vector(BASIS + 2 * earlier + 1);
        const double overlap = dot(image, its_image, n);
        subtract_multiple(direction, workspace.vector(BASIS + 2 * earlier), overlap, n);
        subtract_multiple(image, its_image, overlap, n);
      }
      const double length = norm(image), inverse = 1 / length;
      if (!(length > 0 && std::isfinite(length))) break;
      for (Size at = 0; at < n; ++at) direction[at] *= inverse, image[at] *= inverse;
      const double step = dot(image, residual, n);
      subtract_multiple(better, direction, -step, n);
      subtract_multiple(residual, image, step, n);
      const double before = std::exchange(left, norm(residual));
      if (left <= accuracy * size || left > stagnation * before) break;
    }
    if ((left = residual_norm(better)) < error) solution = better, error = left;
  }
  workspace.scatter(solution, result);
  workspace.scratch.resize(std::min<std::size_t>(workspace.scratch.size(), BASIS + 4));
  const bool is_finite = std::isfinite(error) && std::isfinite(size);
  return {std::move(result), !is_finite ? INFINITY : size > 0 ? error / size : 0};
}
KERNEL(solve_refined);

}  // namespace
}  // namespace regqn
