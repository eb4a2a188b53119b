// The instructions of a scalar function (x, p) -> (f, g), arranged for their derivatives.
//
// Operations whose results have one use each form trees, and one sweep back preaccumulates their
// partial derivatives. That leaves a smaller graph: its vertices are the variables and the roots
// of the trees, and each of its links is a path through a tree.
#pragma once

#include <algorithm>
#include <casadi/core/sx_function.hpp>
#include <climits>
#include <vector>

#include "operations.hpp"

namespace regqn {

template <typename Entry>
int count(const std::vector<Entry>& entries) {
  return static_cast<int>(entries.size());
}

// It does not change once it is made, so threads may share it.
struct Tape {
  static constexpr int NONE = -1, NOT_SIMPLE = -2;

  struct Operation { int code, a, b; };
  // An edge is an operand that carries a derivative. Each has a partial derivative.
  struct Product { int edge, other; };           // the partial is the other factor
  struct Nonlinear { int node, edge_a, edge_b; };  // the partials come from a formula
  struct Link { int to, from, edge; };           // between vertices; its path ends at `edge`
  // A second derivative by two vertices, of a node that reaches `root` by the path `above`.
  struct Curvature { int node, by, first, second, root, above, edge_a; };
  // How much of each list a stage needs. The objective's entries come first.
  struct Stage { int nodes, products, nonlinear, edges, links; };

  // The nodes are the variables, the parameters, the constants, the operations that depend on no
  // variable, and the others.
  int variables = 0, parameters = 0, first_operation = 0, first_active = 0, nodes = 0;
  std::vector<double> constants;
  std::vector<Operation> operations;
  std::vector<int> outputs;  // the nodes of f and of each row

  std::vector<double> constant_partials;  // of each edge, where it is constant
  std::vector<int> above;                 // the next edge toward the root, or `edges` at a root
  std::vector<Product> products;
  std::vector<Nonlinear> nonlinear;
  std::vector<Link> links;  // all that lead to a vertex come before any that leave it
  std::vector<int> output_vertices;
  int vertices = 0, edges = 0;
  Stage stages[3] = {};  // nothing, the objective, and the rows too

  // The part of the graph that has second derivatives, with its vertices numbered anew.
  std::vector<Curvature> curvatures;
  std::vector<Link> curved_links;
  std::vector<int> curved_variables;  // they are its first vertices
  int curved_vertices = 0;

  // For each row: the one variable in which it is affine, NONE if it is constant, or NOT_SIMPLE.
  std::vector<int> row_variables;
  std::vector<int> simple_nodes;  // the operations of the former
  std::vector<char> is_used;      // of each variable
  bool rows_are_affine = true;

  const Operation& operation(int node) const { return operations[node - first_operation]; }
  bool is_active(int node) const { return node < variables || node >= first_active; }
  int rows() const { return count(outputs) - 1; }

  // False for a function with an operation that has no formula here.
  bool record(const casadi::Function& function) {
    if (!function.is_a("SXFunction") || function.has_free()) return false;
    if (function.n_in() != 2 || function.n_out() != 2) return false;
    const auto* scalar = static_cast<const casadi::SXFunction*>(function.get());
    const casadi_int length = function.n_instructions() + function.nnz_in() + function.numel_out();
    if (function.numel_out(0) > 1 || length > INT_MAX / 4 || !number_nodes(*scalar)) return false;
    find_simple_rows();
    connect();
    select_curved_part();
    return true;
  }

 private:
  bool number_nodes(const casadi::SXFunction& function) {
    using namespace casadi;
    variables = static_cast<int>(function.nnz_in(0));
    parameters = static_cast<int>(function.nnz_in(1));
    // The first pass counts each kind of node. CasADi reuses the slots of its work vector.
    int passive = 0, active = 0;
    std::vector<int> slots(function.sz_w() + 1);
    const auto second = [](const ScalarAtomic& step) {
      return Math::ndeps(static_cast<unsigned char>(step.op)) == 2 ? step.i2 : step.i1;
    };
    constants = {0.0};  // for an output that is structurally 0
    for (const ScalarAtomic& step : function.algorithm_) {
      if (step.op == OP_OUTPUT) continue;
      if (step.op == OP_CONST) {
        constants.push_back(step.d);
        slots[step.i0] = false;
      } else if (step.op == OP_INPUT) {
        slots[step.i0] = step.i1 == 0;
      } else if (derivatives_of(step.op) == UNKNOWN) {
        return false;
      } else {
        slots[step.i0] = slots[step.i1] || slots[second(step)];
        ++(slots[step.i0] ? active : passive);
      }
    }
    const int zero = variables + parameters;
    first_operation = zero + count(constants);
    first_active = first_operation + passive;
    nodes = first_active + active;
    operations.resize(passive + active);
    const std::vector<casadi_int> places = function.sparsity_out(1).find();
    outputs.assign(1 + function.numel_out(1), zero);
    is_used.assign(variables, false);
    int next_constant = zero + 1, next_passive = first_operation, next_active = first_active;
    for (const ScalarAtomic& step : function.algorithm_) {
      if (step.op == OP_OUTPUT) {
        outputs[step.i0 ? 1 + places[step.i2] : 0] = slots[step.i1];
      } else if (step.op == OP_CONST) {
        slots[step.i0] = next_constant++;
      } else if (step.op == OP_INPUT) {
        slots[step.i0] = (step.i1 ? variables : 0) + step.i2;
        if (!step.i1) is_used[step.i2] = true;
      } else {
        const int a = slots[step.i1], b = slots[second(step)];
        const int node = is_active(a) || is_active(b) ? next_active++ : next_passive++;
        operations[node - first_operation] = {step.op, a, b};
        slots[step.i0] = node;
      }
    }
    return true;
  }

  // A constant derivative would not do as the test: x + floor(x) has one.
  bool is_affine(const Operation& step) const {
    if (step.code == casadi::OP_MUL) return !is_active(step.a) || !is_active(step.b);
    return step.code == casadi::OP_DIV ? !is_active(step.b) : is_linear(step.code);
  }

  void find_simple_rows() {
    std::vector<int> variable(nodes, NONE);
    for (int node = 0; node < variables; ++node) variable[node] = node;
    for (int node = first_active; node < nodes; ++node) {
      const Operation& step = operation(node);
      const int a = variable[step.a], b = variable[step.b];
      const bool is_simple = is_affine(step) && (a == NONE || b == NONE || a == b);
      variable[node] = !is_simple ? NOT_SIMPLE : a == NONE ? b : a;
    }
    std::vector<char> is_needed(nodes);
    for (int row = 1; row < count(outputs); ++row) {
      row_variables.push_back(variable[outputs[row]]);
      if (row_variables.back() >= 0) is_needed[outputs[row]] = true;
    }
    for (int node = nodes - 1; node >= first_active; --node) {
      if (!is_needed[node]) continue;
      simple_nodes.push_back(node);
      is_needed[operation(node).a] = is_needed[operation(node).b] = true;
    }
    std::reverse(simple_nodes.begin(), simple_nodes.end());
  }

  // For each node, those of its derivatives that can reach an output and are not always 0.
  std::vector<unsigned char> live_derivatives() {
    std::vector<unsigned char> live(nodes);
    std::fill_n(live.begin(), variables, BY_A);
    for (int node = first_active; node < nodes; ++node) {
      const Operation& step = operation(node);
      unsigned set = derivatives_of(step.code);
      if (!live[step.a]) set &= ~(BY_A | BY_AA | BY_AB);
      if (!live[step.b]) set &= ~(BY_B | BY_BB | BY_AB);
      live[node] = static_cast<unsigned char>(set);
    }
    enum : unsigned char { OBJECTIVE = 1, ROWS = 2 };
    std::vector<unsigned char> reaches(nodes);
    for (int at = 0; at < count(outputs); ++at) reaches[outputs[at]] |= at ? ROWS : OBJECTIVE;
    for (int node = nodes - 1; node >= first_active; --node) {
      if (!reaches[node]) live[node] = 0;
      if (!live[node]) continue;
      const Operation& step = operation(node);
      if ((reaches[node] & ROWS) && !is_affine(step)) rows_are_affine = false;
      if (live[node] & BY_A) reaches[step.a] |= reaches[node];
      if (live[node] & BY_B) reaches[step.b] |= reaches[node];
    }
    return live;
  }

  void connect() {
    const std::vector<unsigned char> live = live_derivatives();
    const int objective_end = std::max(outputs[0] + 1, first_active);
    // A node is a root if it has any use but one, as an operand without a second derivative.
    // No tree reaches from the objective's stage into the next.
    std::vector<char> is_root(nodes);
    std::vector<int> user(nodes, NONE), used_by(nodes, NONE);  // a node, and its edge
    for (int node : outputs) is_root[node] = true;
    for (int node = first_active; node < nodes; ++node) {
      const auto use = [&](int operand, bool is_curved) {
        const bool crosses = operand < objective_end && node >= objective_end;
        if (is_curved || crosses || user[operand] != NONE) is_root[operand] = true;
        user[operand] = node;
        used_by[operand] = edges++;
      };
      if (live[node] & BY_A) use(operation(node).a, live[node] & (BY_AA | BY_AB));
      if (live[node] & BY_B) use(operation(node).b, live[node] & (BY_BB | BY_AB));
    }
    std::vector<int> vertex(nodes, NONE);  // of its root
    for (int node = 0; node < nodes; ++node) {
      if (node < variables) is_root[node] = true;
      if (live[node] && is_root[node]) vertex[node] = vertices++;
    }
    for (int node = nodes - 1; node >= first_active; --node) {
      if (live[node] && !is_root[node]) vertex[node] = vertex[user[node]];
    }
    for (int node : outputs) output_vertices.push_back(vertex[node]);

    above.reserve(edges);
    constant_partials.reserve(edges + 1);
    const auto stage = [&](int end) {
      return Stage{end, count(products), count(nonlinear), count(above), count(links)};
    };
    stages[0] = stages[1] = stage(first_active);
    for (int node = first_active; node < nodes; ++node) {
      const Operation& step = operation(node);
      const int path = is_root[node] ? edges : used_by[node];
      double slopes[2] = {0, 0};
      if (is_linear(step.code)) Math::der(static_cast<unsigned char>(step.code), 0, 0, 0, slopes);
      const auto add_edge = [&](unsigned by, int operand, int other) {
        if (!(live[node] & by)) return edges;  // a spare partial
        const int edge = count(above);
        above.push_back(path);
        constant_partials.push_back(slopes[by == BY_B]);
        if (step.code == casadi::OP_MUL) products.push_back({edge, other});
        if (is_root[operand]) links.push_back({vertex[node], vertex[operand], edge});
        return edge;
      };
      const int edge_a = add_edge(BY_A, step.a, step.b), edge_b = add_edge(BY_B, step.b, step.a);
      if (live[node] && !is_linear(step.code) && step.code != casadi::OP_MUL) {
        nonlinear.push_back({node, edge_a, edge_b});
      }
      for (const unsigned by : {BY_AA, BY_AB, BY_BB}) {
        if (!(live[node] & by)) continue;
        const int a = vertex[by == BY_BB ? step.b : step.a];
        const int b = vertex[by == BY_AA ? step.a : step.b];
        curvatures.push_back({node, static_cast<int>(by), a, b, vertex[node], path, edge_a});
      }
      if (node + 1 == objective_end) stages[1] = stage(objective_end);
    }
    stages[2] = stage(nodes);
    constant_partials.push_back(0);
  }

  void select_curved_part() {
    std::vector<int> number(vertices, NONE);
    for (const Curvature& each : curvatures) number[each.first] = number[each.second] = 0;
    for (auto link = links.rbegin(); link != links.rend(); ++link) {
      if (number[link->to] != NONE) number[link->from] = 0;
    }
    for (int vertex = 0; vertex < vertices; ++vertex) {
      if (number[vertex] == NONE) continue;
      number[vertex] = curved_vertices++;
      if (vertex < variables) curved_variables.push_back(vertex);
    }
    for (const Link& link : links) {
      if (number[link.to] != NONE) {
        curved_links.push_back({number[link.to], number[link.from], link.edge});
      }
    }
    for (Curvature& each : curvatures) {
      each.first = number[each.first];
      each.second = number[each.second];
    }
  }
};

// The entries of a list, grouped by a key below `size`: those of key k are
// members[starts[k]] to members[starts[k + 1] - 1], in their own order. A negative key is in none.
struct Groups {
  std::vector<int> starts, members;

  template <typename Key>
  Groups(int size, int entries, Key key) : starts(size + 2) {
    for (int entry = 0; entry < entries; ++entry) {
      if (key(entry) >= 0) ++starts[key(entry) + 2];
    }
    for (int at = 2; at < size + 2; ++at) starts[at] += starts[at - 1];
    members.resize(starts.back());
    for (int entry = 0; entry < entries; ++entry) {
      if (key(entry) >= 0) members[starts[key(entry) + 1]++] = entry;
    }
  }

  struct Range {
    const int *first, *last;
    const int* begin() const { return first; }
    const int* end() const { return last; }
  };
  Range of(int key) const {
    return {members.data() + starts[key], members.data() + starts[key + 1]};
  }
};

}  // namespace regqn
