// Values and derivatives from a tape. Each result that is a bool tells whether all are finite.
#pragma once

#include <cstring>

#include "elimination.hpp"
#include "tape.hpp"

namespace regqn {

inline bool all_finite(const double* numbers, int size) {
  bool is_finite = true;
  for (int at = 0; at < size; ++at) is_finite &= std::isfinite(numbers[at]);
  return is_finite;
}

// The work arrays of one caller. Calls at the same point share their values and partials.
class Sweeps {
 public:
  explicit Sweeps(const Tape& tape)
      : tape_(tape),
        values_(tape.nodes),
        partials_(tape.constant_partials),
        paths_(tape.edges + 1, 1.0),
        adjoints_(tape.vertices) {
    std::copy(tape.constants.begin(), tape.constants.end(),
              values_.begin() + tape.variables + tape.parameters);
  }

  void set_parameters(const double* parameters) {
    std::copy_n(parameters, tape_.parameters, values_.begin() + tape_.variables);
    operate(tape_.first_operation, tape_.first_active);
    evaluated_ = differentiated_ = NOTHING;
  }

  // Of each row that is affine in at most one variable, in the order of the rows.
  void simple_rows(double* slopes, double* offsets) {
    evaluated_ = differentiated_ = NOTHING;
    std::vector<double> tangents(tape_.nodes);
    std::fill_n(values_.begin(), tape_.variables, 0.0);
    std::fill_n(tangents.begin(), tape_.variables, 1.0);
    for (int node : tape_.simple_nodes) {
      const auto& [code, a, b] = tape_.operation(node);
      operate(node, node + 1);
      // It is linear in the operands that vary. A factor that does not vary stays as it is.
      const auto operand = [&, is_sum = is_linear(code)](int at) {
        return is_sum || tape_.is_active(at) ? tangents[at] : values_[at];
      };
      Math::fun(static_cast<unsigned char>(code), operand(a), operand(b), tangents[node]);
    }
    for (int row = 0; row < tape_.rows(); ++row) {
      if (tape_.row_variables[row] == Tape::NOT_SIMPLE) continue;
      *slopes++ = tangents[tape_.outputs[row + 1]];
      *offsets++ = values_[tape_.outputs[row + 1]];
    }
  }

  bool objective(const double* x, double* value, double* gradient) {
    differentiate(x, OBJECTIVE);
    *value = values_[tape_.outputs[0]];
    sweep_back(OBJECTIVE, 1.0, nullptr);
    std::copy_n(adjoints_.begin(), tape_.variables, gradient);
    return all_finite(gradient, tape_.variables);
  }

  void rows(const double* x, double* values) {
    evaluate(x, ALL);
    for (int row = 0; row < tape_.rows(); ++row) values[row] = values_[tape_.outputs[row + 1]];
  }

  bool transpose_product(const double* x, const double* multipliers, double* product) {
    differentiate(x, ALL);
    sweep_back(ALL, 0.0, multipliers);
    std::copy_n(adjoints_.begin(), tape_.variables, product);
    return all_finite(product, tape_.variables);
  }

  bool jacobian(const Elimination& plan, const double* x, double* nonzeros) {
    differentiate(x, ALL);
    slots_.assign(plan.slots, 0.0);
    double* const slots = slots_.data();
    const double* const paths = paths_.data();
    slots[Elimination::ONE] = 1;
    for (const auto& step : plan.steps) slots[step.target] += paths[step.edge] * slots[step.source];
    for (int at = 0; at < count(plan.sources); ++at) nonzeros[at] = slots[plan.sources[at]];
    return all_finite(nonzeros, count(plan.sources));
  }

  // The gradient of weight f + multipliersᵀg at each point, but for a constant. It is linearized
  // at the first point, unless that fails to hold as far as another. `changes` must hold zeros.
  bool gradient_changes(const double* points, int point_count, double weight,
                        const double* multipliers, double* changes) {
    if (hessian_products(points, point_count, weight, multipliers, changes)) return true;
    bool is_finite = true;
    for (size_t at = 0, size = tape_.variables; at < point_count * size; at += size) {
      differentiate(points + at, ALL);
      sweep_back(ALL, weight, multipliers);
      std::copy_n(adjoints_.begin(), size, changes + at);
      is_finite &= all_finite(changes + at, tape_.variables);
    }
    return is_finite;
  }

  // Of f + multipliersᵀg. The graph has no edges for parameters, so this sweeps every operation.
  bool parameter_gradient(const double* x, const double* multipliers, double* gradient) {
    evaluate(x, ALL);
    std::vector<double> adjoints(tape_.nodes);
    adjoints[tape_.outputs[0]] = 1;
    for (int row = 0; row < tape_.rows(); ++row) {
      adjoints[tape_.outputs[row + 1]] += multipliers[row];
    }
    for (int node = tape_.nodes - 1; node >= tape_.first_operation; --node) {
      const auto& [code, a, b] = tape_.operation(node);
      const unsigned set = derivatives_of(code);
      double slopes[2] = {0, 0};
      Math::der(static_cast<unsigned char>(code), values_[a], values_[b], values_[node], slopes);
      if (set & BY_A) adjoints[a] += slopes[0] * adjoints[node];
      if (set & BY_B) adjoints[b] += slopes[1] * adjoints[node];
    }
    std::copy_n(adjoints.begin() + tape_.variables, tape_.parameters, gradient);
    return all_finite(gradient, tape_.parameters);
  }

 private:
  enum Stage { NOTHING, OBJECTIVE, ALL };
  static constexpr int LANES = 4;
  struct Lanes {
    double each[LANES];
    void add(double factor, Lanes other) {
      for (int lane = 0; lane < LANES; ++lane) each[lane] += factor * other.each[lane];
    }
  };
  struct Term { int first, second; double factor; };
  struct Limit { int vertex; double radius; };

  void operate(int first, int last) {
    using namespace casadi;
    double* const values = values_.data();
    const Tape::Operation* step = tape_.operations.data() + (first - tape_.first_operation);
    for (int node = first; node < last; ++node, ++step) {
      const double a = values[step->a], b = values[step->b];
      switch (step->code) { CASADI_MATH_FUN_BUILTIN(a, b, values[node]) }
    }
  }

  void evaluate(const double* x, Stage stage) {
    const size_t bytes = tape_.variables * sizeof(double);
    if (bytes && std::memcmp(x, values_.data(), bytes)) {
      std::memcpy(values_.data(), x, bytes);
      evaluated_ = differentiated_ = NOTHING;
    }
    if (evaluated_ >= stage) return;
    operate(tape_.stages[evaluated_].nodes, tape_.stages[stage].nodes);
    evaluated_ = stage;
  }

  void differentiate(const double* x, Stage stage) {
    evaluate(x, stage);
    if (differentiated_ >= stage) return;
    const Tape::Stage from = tape_.stages[differentiated_], to = tape_.stages[stage];
    const double* const values = values_.data();
    double *const partials = partials_.data(), *const paths = paths_.data();
    for (int at = from.products; at < to.products; ++at) {
      partials[tape_.products[at].edge] = values[tape_.products[at].other];
    }
    for (int at = from.nonlinear; at < to.nonlinear; ++at) {
      const auto& [node, edge_a, edge_b] = tape_.nonlinear[at];
      const auto& [code, a, b] = tape_.operation(node);
      // The logarithm in a power's second partial is dear, and seldom needed.
      const bool is_fixed_power = code == casadi::OP_POW && edge_b == tape_.edges;
      const int formula = is_fixed_power ? casadi::OP_CONSTPOW : code;
      double slopes[2] = {0, 0};
      Math::der(static_cast<unsigned char>(formula), values[a], values[b], values[node], slopes);
      partials[edge_a] = slopes[0];
      partials[edge_b] = slopes[1];
    }
    for (int edge = to.edges - 1; edge >= from.edges; --edge) {
      paths[edge] = partials[edge] * paths[tape_.above[edge]];
    }
    differentiated_ = stage;
  }

  void sweep_back(Stage stage, double weight, const double* multipliers) {
    std::fill(adjoints_.begin(), adjoints_.end(), 0.0);
    double* const adjoints = adjoints_.data();
    for (int at = 0; at < (multipliers ? count(tape_.outputs) : 1); ++at) {
      const int vertex = tape_.output_vertices[at];
      if (vertex != Tape::NONE) adjoints[vertex] += at ? multipliers[at - 1] : weight;
    }
    for (int at = tape_.stages[stage].links - 1; at >= 0; --at) {
      const Tape::Link& link = tape_.links[at];
      adjoints[link.from] += paths_[link.edge] * adjoints[link.to];
    }
  }

  // With each move from the first point, by forward over reverse mode for several at once. False
  // if one is not finite, or an operand moves beyond its radius.
  bool hessian_products(const double* points, int point_count, double weight,
                        const double* multipliers, double* changes) {
    weigh_curvatures(points, weight, multipliers);
    const size_t size = tape_.variables;
    const int curved = count(tape_.curved_variables);
    const double* const paths = paths_.data();
    bool holds = true;
    for (int first = 1; holds && first < point_count; first += LANES) {
      const int width = std::min(LANES, point_count - first);
      tangents_.assign(tape_.curved_vertices, Lanes{});
      seconds_.assign(tape_.curved_vertices, Lanes{});
      Lanes *const tangents = tangents_.data(), *const seconds = seconds_.data();
      for (int at = 0; at < curved; ++at) {
        const int variable = tape_.curved_variables[at];
        for (int lane = 0; lane < width; ++lane) {
          tangents[at].each[lane] = points[(first + lane) * size + variable] - points[variable];
        }
      }
      for (const Tape::Link& link : tape_.curved_links) {
        tangents[link.to].add(paths[link.edge], tangents[link.from]);
      }
      for (const Limit& limit : limits_) {
        for (double move : tangents[limit.vertex].each) holds &= std::fabs(move) <= limit.radius;
      }
      for (const Term& term : terms_) {
        seconds[term.first].add(term.factor, tangents[term.second]);
        seconds[term.second].add(term.factor, tangents[term.first]);
      }
      for (auto link = tape_.curved_links.rbegin(); link != tape_.curved_links.rend(); ++link) {
        seconds[link->from].add(paths[link->edge], seconds[link->to]);
      }
      for (int at = 0; at < curved; ++at) {
        holds &= all_finite(seconds[at].each, width);
        for (int lane = 0; lane < width; ++lane) {
          changes[(first + lane) * size + tape_.curved_variables[at]] = seconds[at].each[lane];
        }
      }
    }
    return holds;
  }

  void weigh_curvatures(const double* x, double weight, const double* multipliers) {
    differentiate(x, ALL);
    sweep_back(ALL, weight, multipliers);
    terms_.resize(tape_.curvatures.size());
    limits_.clear();
    Term* term = terms_.data();
    for (const Tape::Curvature& each : tape_.curvatures) {
      const auto& [code, a, b] = tape_.operation(each.node);
      const double second = second_derivative(code, each.by, values_[a], values_[b],
                                              values_[each.node], partials_[each.edge_a]);
      // A term is added on both sides of the diagonal.
      const double share = each.by == BY_AB ? 1.0 : 0.5;
      const double factor = share * second * paths_[each.above] * adjoints_[each.root];
      *term++ = {each.first, each.second, factor};
      if (each.by == BY_AB || code == casadi::OP_SQ) continue;  // these never change
      limits_.push_back({each.first, radius_of(code, each.by, values_[a], values_[b])});
    }
  }

  const Tape& tape_;
  Stage evaluated_ = NOTHING, differentiated_ = NOTHING;
  std::vector<double> values_, partials_, paths_, adjoints_, slots_;
  std::vector<Term> terms_;
  std::vector<Limit> limits_;
  std::vector<Lanes> tangents_, seconds_;
};

}  // namespace regqn
