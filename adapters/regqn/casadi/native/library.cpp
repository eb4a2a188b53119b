// The C interface that library.py loads. Its callers there check the size of every array.
//
// No exception leaves it: a function that makes something returns null, and others FAILED.
#include <memory>

#include "export.hpp"
#include "graph.hpp"
#include "integrators.hpp"
#include "interactions.hpp"
#include "sweeps.hpp"

using casadi::Function;
using namespace regqn;

namespace {

constexpr int64_t FAILED = -1;

template <typename Work>
int64_t guarded(Work work) noexcept {
  try {
    return work();
  } catch (const std::exception&) {
    return FAILED;
  }
}

// A new object, unless `fill` declines it.
template <typename Object, typename Fill>
Object* made(Fill fill) noexcept {
  std::unique_ptr<Object> object;
  const auto work = [&] { return fill(*(object = std::make_unique<Object>())); };
  return guarded(work) == 1 ? object.release() : nullptr;
}

template <typename Entry>
void copy_out(const std::vector<Entry>& entries, int64_t* target) {
  std::copy(entries.begin(), entries.end(), target);
}

}  // namespace

// Functions. These touch CasADi's reference counts, so Python keeps its lock while they run.

REGQN_EXPORT int64_t regqn_traits(const Function* function) { return traits_of(*function); }

REGQN_EXPORT int64_t regqn_list_instructions(const Function* function, Instruction* list) {
  return guarded([&] { return list_instructions(*function, list), 0; });
}

// 0 unless it is an integrator that can be written out.
REGQN_EXPORT int64_t regqn_explicit_steps(const Function* function) {
  const auto* integrator = explicit_integrator(*function);
  return integrator ? integrator->disc_.back() : 0;
}

REGQN_EXPORT int64_t regqn_without_integrators(const Function* function, Function* result) {
  return guarded([&] { return *result = without_integrators(*function), 0; });
}

// Tapes

REGQN_EXPORT Tape* regqn_new_tape(const Function* function) {
  return made<Tape>([&](Tape& tape) { return tape.record(*function); });
}

REGQN_EXPORT void regqn_free_tape(Tape* tape) { delete tape; }

REGQN_EXPORT void regqn_describe_tape(const Tape* tape, int64_t* counts, int64_t* row_variables,
                                      int64_t* is_used) {
  counts[0] = tape->nodes - tape->first_active;
  counts[1] = count(tape->links);
  counts[2] = tape->rows_are_affine;
  copy_out(tape->row_variables, row_variables);
  copy_out(tape->is_used, is_used);
}

// `counts` gets the steps and the nonzeros.
REGQN_EXPORT Elimination* regqn_new_elimination(const Tape* tape, int64_t in_reverse,
                                                int64_t most_steps, int64_t* counts) {
  return made<Elimination>([&](Elimination& plan) {
    const bool is_planned = plan.plan(*tape, in_reverse, most_steps);
    counts[0] = count(plan.steps);
    counts[1] = count(plan.sources);
    return is_planned;
  });
}

REGQN_EXPORT void regqn_free_elimination(Elimination* plan) { delete plan; }

REGQN_EXPORT void regqn_jacobian_entries(const Elimination* plan, int64_t* rows, int64_t* columns) {
  copy_out(plan->rows, rows);
  copy_out(plan->columns, columns);
}

// `counts` gets the outcome and the entries.
REGQN_EXPORT Interactions* regqn_new_interactions(const Tape* tape, int64_t most_entries,
                                                  int64_t largest_block, int64_t most_work,
                                                  int64_t* counts) {
  return made<Interactions>([&](Interactions& found) {
    counts[0] = found.find(*tape, most_entries, largest_block, most_work);
    counts[1] = count(found.rows);
    return true;
  });
}

REGQN_EXPORT void regqn_free_interactions(Interactions* found) { delete found; }

REGQN_EXPORT void regqn_hessian_entries(const Interactions* found, int64_t* rows,
                                        int64_t* columns) {
  copy_out(found->rows, rows);
  copy_out(found->columns, columns);
}

// Sweeps. A derivative returns 1 if it is finite, and 0 if not.

REGQN_EXPORT Sweeps* regqn_new_sweeps(const Tape* tape) {
  Sweeps* sweeps = nullptr;
  guarded([&] { return sweeps = new Sweeps(*tape), 0; });
  return sweeps;
}

REGQN_EXPORT void regqn_free_sweeps(Sweeps* sweeps) { delete sweeps; }

REGQN_EXPORT void regqn_set_parameters(Sweeps* sweeps, const double* parameters) {
  sweeps->set_parameters(parameters);
}

REGQN_EXPORT int64_t regqn_simple_rows(Sweeps* sweeps, double* slopes, double* offsets) {
  return guarded([&] { return sweeps->simple_rows(slopes, offsets), 0; });
}

REGQN_EXPORT int64_t regqn_objective(Sweeps* sweeps, const double* x, double* value,
                                     double* gradient) {
  return sweeps->objective(x, value, gradient);
}

REGQN_EXPORT void regqn_rows(Sweeps* sweeps, const double* x, double* values) {
  sweeps->rows(x, values);
}

REGQN_EXPORT int64_t regqn_transpose_product(Sweeps* sweeps, const double* x,
                                             const double* multipliers, double* product) {
  return sweeps->transpose_product(x, multipliers, product);
}

REGQN_EXPORT int64_t regqn_jacobian(Sweeps* sweeps, const Elimination* plan, const double* x,
                                    double* nonzeros) {
  return guarded([&] { return sweeps->jacobian(*plan, x, nonzeros); });
}

REGQN_EXPORT int64_t regqn_gradient_changes(Sweeps* sweeps, const double* points, int64_t count,
                                            double weight, const double* multipliers,
                                            double* changes) {
  return guarded([&] {
    return sweeps->gradient_changes(points, static_cast<int>(count), weight, multipliers, changes);
  });
}

REGQN_EXPORT int64_t regqn_parameter_gradient(Sweeps* sweeps, const double* x,
                                              const double* multipliers, double* gradient) {
  return guarded([&] { return sweeps->parameter_gradient(x, multipliers, gradient); });
}
