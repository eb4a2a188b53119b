// Facts about a CasADi function that its Python interface does not give, or gives slowly.
#pragma once

#include <algorithm>
#include <casadi/core/function_internal.hpp>
#include <casadi/core/mx_function.hpp>
#include <casadi/core/sx_function.hpp>
#include <cstdint>

namespace regqn {

// The flags of `Traits` in library.py.
inline int traits_of(const casadi::Function& function) {
  const casadi::FunctionInternal& inner = *function.get();
  const auto all = [](const std::vector<bool>& flags) {
    return std::find(flags.begin(), flags.end(), false) == flags.end();
  };
  const bool is_plain = inner.enable_forward_op_ && inner.enable_reverse_op_ &&
                        inner.custom_jacobian_.is_null() && inner.cache_init_.empty() &&
                        inner.forward_options_.empty() && inner.reverse_options_.empty() &&
                        inner.jacobian_options_.empty() && inner.der_options_.empty() &&
                        all(inner.is_diff_in_) && all(inner.is_diff_out_);
  const bool has_side_effects = inner.jit_ || inner.print_in_ || inner.print_out_ ||
                                inner.dump_in_ || inner.dump_out_ || inner.regularity_check_;
  return (is_plain ? 0 : 1) | (inner.enable_fd_ ? 2 : 0) | (has_side_effects ? 4 : 0);
}

// An instruction of an SX or MX function. Python reads these as rows of six integers.
struct Instruction {
  int64_t code, nonzeros, last_argument, longest_argument;  // the latter by their nonzeros
  int64_t multiplications;                                  // of a matrix product
  int64_t called;                                           // identifies the function of a call
};

inline void list_instructions(const casadi::Function& function, Instruction* list) {
  if (function.is_a("SXFunction")) {
    const auto& scalar = *static_cast<const casadi::SXFunction*>(function.get());
    for (const casadi::ScalarAtomic& step : scalar.algorithm_) {
      const bool is_call = step.op == casadi::OP_CALL;
      const auto* called = is_call ? scalar.call_.el.at(step.i1).f.get() : nullptr;
      *list++ = {step.op, 1, 1, 1, 0, reinterpret_cast<intptr_t>(called)};
    }
    return;
  }
  for (casadi_int at = 0; at < function.n_instructions(); ++at) {
    const casadi::MX node = function.instruction_MX(at);
    Instruction& entry = list[at] = {function.instruction_id(at), 0, 0, 0, 0, 0};
    if (entry.code == casadi::OP_CALL) {
      entry.called = reinterpret_cast<intptr_t>(node.which_function().get());
    }
    if (node.has_output() || entry.code == casadi::OP_OUTPUT) continue;
    entry.nonzeros = node.nnz();
    for (casadi_int index = 0; index < node.n_dep(); ++index) {
      entry.last_argument = node.dep(index).nnz();
      entry.longest_argument = std::max(entry.longest_argument, entry.last_argument);
    }
    if (entry.code == casadi::OP_MTIMES) {  // z + x y
      const casadi::Sparsity left = node.dep(1).sparsity(), right = node.dep(2).sparsity();
      const casadi_int *starts = left.colind(), *rows = right.row();
      for (casadi_int each = 0; each < right.nnz(); ++each) {
        entry.multiplications += starts[rows[each] + 1] - starts[rows[each]];
      }
    }
  }
}

}  // namespace regqn
