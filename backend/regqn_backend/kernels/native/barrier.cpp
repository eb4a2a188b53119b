#include <algorithm>

#include "binding.hpp"

namespace regqn {
namespace {

// The number of entries of z that are not slacks.
Size before_slacks(Size total, const Indices& slack_constraints, Size count) {
  require(slack_constraints.size <= total, "There are more slacks than entries.");
  require_within(slack_constraints, count);
  return total - slack_constraints.size;
}

Output pushed_inside(Vector z, Vector lower, Vector upper, double push, double fraction) {
  require_size(z.size, lower, upper);
  Output pushed(z.size);
  const Unlocked unlocked(z.size);
  for (Size at = 0; at < z.size; ++at) {
    const double room = fraction * (upper[at] - lower[at]);
    const double least = lower[at] + smaller(push * larger(1, std::fabs(lower[at])), room);
    const double most = upper[at] - smaller(push * larger(1, std::fabs(upper[at])), room);
    pushed[at] = std::fmin(std::fmax(z[at], least), most);
  }
  return pushed;
}
KERNEL(pushed_inside);

std::tuple<Output, Output, double> primal_step(Vector z, Vector step, double length,
                                               Indices owners, Vector signs, Vector values) {
  require_size(z.size, step);
  require_size(owners.size, signs, values);
  require_within(owners, z.size);
  Output moved(z.size), distances(owners.size);
  const Unlocked unlocked(z.size);
  for (Size at = 0; at < z.size; ++at) moved[at] = z[at] + length * step[at];
  double least = INFINITY;
  for (Size at = 0; at < owners.size; ++at) {
    distances[at] = signs[at] * (moved[owners[at]] - values[at]);
    least = smaller(least, distances[at]);
  }
  return {std::move(moved), std::move(distances), least};
}
KERNEL(primal_step);

double barrier_sum(Vector gaps, Vector damping) {
  require_size(gaps.size, damping);
  const Unlocked unlocked(gaps.size);
  double sum = 0;
  for (Size at = 0; at < gaps.size; ++at) sum += damping[at] * gaps[at] - std::log(gaps[at]);
  return sum;
}
KERNEL(barrier_sum);

std::tuple<Output, double, double> constraint_residuals(Vector values, Vector targets,
                                                        Vector scales, Vector z,
                                                        Indices slack_constraints,
                                                        Vector slack_signs) {
  require_size(values.size, targets, scales);
  require_size(slack_constraints.size, slack_signs);
  const Size size = before_slacks(z.size, slack_constraints, values.size);
  Output residuals(values.size, 0);
  const Unlocked unlocked(values.size);
  for (Size at = 0; at < slack_signs.size; ++at) {
    residuals[slack_constraints[at]] += slack_signs[at] * z[size + at];
  }
  double sum = 0, most = 0;
  for (Size at = 0; at < values.size; ++at) {
    residuals[at] += (values[at] - targets[at]) * scales[at];
    sum += std::fabs(residuals[at]);
    most = larger(most, std::fabs(residuals[at]));
  }
  return {std::move(residuals), sum, most};
}
KERNEL(constraint_residuals);

Output scaled_entries(Vector vector, Indices places, Vector scales, Size size) {
  require_size(places.size, scales);
  require_within(places, vector.size);
  require(size >= places.size, "The result is too short for the entries.");
  Output entries(size, 0);
  const Unlocked unlocked(size);
  for (Size at = 0; at < places.size; ++at) entries[at] = vector[places[at]] * scales[at];
  return entries;
}
KERNEL(scaled_entries);

Output lagrangian_gradient(Vector objective_gradient, Vector product, Indices free, Vector scales,
                           Vector multipliers, Indices slack_constraints, Vector slack_signs) {
  const Size size = before_slacks(objective_gradient.size, slack_constraints, multipliers.size);
  require_size(size, free, scales);
  require_size(slack_constraints.size, slack_signs);
  require_within(free, product.size);
  Output gradient(objective_gradient.size);
  const Unlocked unlocked(size);
  for (Size at = 0; at < size; ++at) {
    gradient[at] = objective_gradient[at] + product[free[at]] * scales[at];
  }
  for (Size at = 0; at < slack_signs.size; ++at) {
    const double term = slack_signs[at] * multipliers[slack_constraints[at]];
    gradient[size + at] = objective_gradient[size + at] + term;
  }
  return gradient;
}
KERNEL(lagrangian_gradient);

std::tuple<double, double, double, double, double, double, double> optimality_norms(
    Vector gradient, Indices owners, Vector signs, Vector gaps, Vector duals) {
  require_size(owners.size, signs, gaps, duals);
  require_within(owners, gradient.size);
  const Output pulls(gradient.size, 0);
  const Unlocked unlocked(gradient.size);
  double dual_sum = 0, least = INFINITY, most = 0, sum = 0, squares = 0;
  for (Size at = 0; at < owners.size; ++at) {
    const double product = gaps[at] * duals[at];
    pulls[owners[at]] += signs[at] * duals[at];
    dual_sum += duals[at];
    least = smaller(least, product);
    most = larger(most, product);
    sum += product;
    squares += product * product;
  }
  double largest_residual = 0, residual_squares = 0;
  for (Size at = 0; at < gradient.size; ++at) {
    const double residual = gradient[at] - pulls[at];
    largest_residual = larger(largest_residual, std::fabs(residual));
    residual_squares += residual * residual;
  }
  return {largest_residual, residual_squares, dual_sum, least, most, sum, squares};
}
KERNEL(optimality_norms);

std::tuple<Output, Output> condensed_diagonal(Vector added, double dual_regularization,
                                              Indices owners, Vector gaps, Vector duals,
                                              Indices slack_constraints, Size count) {
  const Size size = before_slacks(added.size, slack_constraints, count);
  require_size(owners.size, gaps, duals);
  require_within(owners, added.size);
  require(count <= PTRDIFF_MAX - size, "There are too many constraints.");
  Output diagonal(size + count, 0), inverses(slack_constraints.size, 0);
  const Unlocked unlocked(diagonal.size);
  for (Size at = 0; at < owners.size; ++at) {
    const Size owner = owners[at];
    (owner < size ? diagonal[owner] : inverses[owner - size]) += duals[at] / gaps[at];
  }
  for (Size at = 0; at < size; ++at) diagonal[at] += added[at];
  for (Size at = 0; at < inverses.size; ++at) {
    inverses[at] = 1 / (inverses[at] + added[size + at]);
    diagonal[size + slack_constraints[at]] -= inverses[at];
  }
  for (Size at = size; at < diagonal.size; ++at) diagonal[at] -= dual_regularization;
  return {std::move(diagonal), std::move(inverses)};
}
KERNEL(condensed_diagonal);

std::tuple<Output, Output> newton_right_side(Vector gradient, Vector residuals, double barrier,
                                             Vector corrections, Indices owners, Vector signs,
                                             Vector gaps, Vector damping, Indices slack_constraints,
                                             Vector slack_signs, Vector slack_inverses) {
  const Size size = before_slacks(gradient.size, slack_constraints, residuals.size);
  require_size(owners.size, corrections, signs, gaps, damping);
  require_size(slack_constraints.size, slack_signs, slack_inverses);
  require_within(owners, gradient.size);
  Output right(size + residuals.size, 0), slack_right(slack_signs.size, 0);
  const Unlocked unlocked(right.size);
  for (Size at = 0; at < owners.size; ++at) {
    const Size owner = owners[at];
    const double pull = (barrier - corrections[at]) / gaps[at] - barrier * damping[at];
    (owner < size ? right[owner] : slack_right[owner - size]) += signs[at] * pull;
  }
  for (Size at = 0; at < size; ++at) right[at] -= gradient[at];
  for (Size at = 0; at < slack_right.size; ++at) {
    slack_right[at] -= gradient[size + at];
    right[size + slack_constraints[at]] -= slack_signs[at] * slack_right[at] * slack_inverses[at];
  }
  for (Size at = 0; at < residuals.size; ++at) right[size + at] -= residuals[at];
  return {std::move(right), std::move(slack_right)};
}
KERNEL(newton_right_side);

std::tuple<Output, Output, Output, Output, double, double> newton_direction(
    Vector solution, Size size, Vector slack_right, double barrier, Vector corrections,
    Indices owners, Vector signs, Vector gaps, Vector duals, Indices slack_constraints,
    Vector slack_signs, Vector slack_inverses) {
  require(0 <= size && size <= solution.size, "The solution is too short.");
  require_size(owners.size, corrections, signs, gaps, duals);
  require_size(slack_constraints.size, slack_right, slack_signs, slack_inverses);
  Output z(size + slack_signs.size), multipliers(solution.size - size);
  Output gap_steps(owners.size), dual_steps(owners.size);
  require_within(slack_constraints, multipliers.size);
  require_within(owners, z.size);
  const Unlocked unlocked(solution.size);
  std::copy_n(solution.data, size, z.data);
  std::copy_n(solution.data + size, multipliers.size, multipliers.data);
  for (Size at = 0; at < slack_signs.size; ++at) {
    const double term = slack_signs[at] * multipliers[slack_constraints[at]];
    z[size + at] = (slack_right[at] - term) * slack_inverses[at];
  }
  double gap_fall = 0, dual_fall = 0;
  for (Size at = 0; at < owners.size; ++at) {
    gap_steps[at] = signs[at] * z[owners[at]];
    dual_steps[at] = (barrier - corrections[at] - duals[at] * gap_steps[at]) / gaps[at] - duals[at];
    gap_fall = larger(gap_fall, -gap_steps[at] / gaps[at]);
    dual_fall = larger(dual_fall, -dual_steps[at] / duals[at]);
  }
  return {std::move(z),          std::move(multipliers), std::move(gap_steps),
          std::move(dual_steps), gap_fall,               dual_fall};
}
KERNEL(newton_direction);

// A direction between two others, in the gaps or in the duals.
struct Blend {
  const double *values, *first, *second;
  double share;

  double step(Size at) const { return first[at] + share * (second[at] - first[at]); }

  double longest(Size count, double fraction) const {
    double fall = fraction;
    for (Size at = 0; at < count; ++at) fall = larger(fall, -step(at) / values[at]);
    return fraction / fall;
  }
};

std::tuple<double, double, double, double> complementarity_after(
    Vector gaps, Vector duals, Vector gap_steps, Vector dual_steps, Vector other_gap_steps,
    Vector other_dual_steps, double share, double fraction) {
  require_size(gaps.size, duals, gap_steps, dual_steps, other_gap_steps, other_dual_steps);
  const Unlocked unlocked(gaps.size);
  const Blend primal{gaps.data, gap_steps.data, other_gap_steps.data, share};
  const Blend dual{duals.data, dual_steps.data, other_dual_steps.data, share};
  const double primal_length = primal.longest(gaps.size, fraction);
  const double dual_length = dual.longest(gaps.size, fraction);
  double sum = 0, squares = 0;
  for (Size at = 0; at < gaps.size; ++at) {
    const double product =
        (gaps[at] + primal_length * primal.step(at)) * (duals[at] + dual_length * dual.step(at));
    sum += product;
    squares += product * product;
  }
  return {primal_length, dual_length, sum, squares};
}
KERNEL(complementarity_after);

std::tuple<double, double, double, double> slopes_along(Vector objective_gradient, Vector z,
                                                        Vector step, double least_size, Vector gaps,
                                                        Vector gap_steps, Vector damping) {
  require_size(z.size, objective_gradient, step);
  require_size(gaps.size, gap_steps, damping);
  const Unlocked unlocked(z.size);
  double slope = 0, barrier_slope = 0, terms = 0, relative = 0;
  for (Size at = 0; at < z.size; ++at) {
    slope += objective_gradient[at] * step[at];
    terms += std::fabs(objective_gradient[at] * z[at]);
    relative = larger(relative, std::fabs(step[at] / (least_size + std::fabs(z[at]))));
  }
  for (Size at = 0; at < gaps.size; ++at) {
    barrier_slope += (damping[at] - 1 / gaps[at]) * gap_steps[at];
  }
  return {slope, barrier_slope, terms, relative};
}
KERNEL(slopes_along);

Output dual_step(Vector duals, Vector steps, double length, Vector gaps, double barrier,
                 double spread) {
  require_size(duals.size, steps, gaps);
  Output moved(duals.size);
  const Unlocked unlocked(duals.size);
  for (Size at = 0; at < duals.size; ++at) {
    const double central = barrier / gaps[at];
    moved[at] = smaller(larger(duals[at] + length * steps[at], central / spread), spread * central);
  }
  return moved;
}
KERNEL(dual_step);

}  // namespace
}  // namespace regqn
