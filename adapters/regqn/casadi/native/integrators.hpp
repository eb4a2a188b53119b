// Writes out the steps of the explicit Runge-Kutta integrators that a scalar graph calls.
#pragma once

#include <casadi/core/integrator_impl.hpp>
#include <casadi/core/sx_function.hpp>
#include <map>

namespace regqn {

// The integrator "rk" without events or sensitivities, or else null.
inline const casadi::FixedStepIntegrator* explicit_integrator(const casadi::Function& function) {
  if (function.class_name() != "RungeKutta") return nullptr;
  const auto* inner = static_cast<const casadi::FixedStepIntegrator*>(function.get());
  const bool is_plain = !inner->nfwd_ && !inner->nadj_ && !inner->nz_ && !inner->ne_;
  return is_plain && inner->tout_.back() > inner->t0_ ? inner : nullptr;
}

// The same arithmetic as the integrator's own, as a scalar function.
inline casadi::Function written_out(const casadi::Function& function) {
  using namespace casadi;
  const FixedStepIntegrator& inner = *explicit_integrator(function);
  const Function step = function.get_function("step").expand();
  const std::vector<SX> inputs = function.sx_in();
  std::vector<SX> arguments(STEP_NUM_IN), states, quadratures;
  arguments[STEP_X0] = inputs[INTEGRATOR_X0];
  arguments[STEP_P] = inputs[INTEGRATOR_P];
  SX quadrature = SX::zeros(inner.nq_);
  double time = inner.t0_;
  for (casadi_int interval = 0; interval < inner.nt(); time = inner.tout_[interval++]) {
    if (inner.nu_) arguments[STEP_U] = inputs[INTEGRATOR_U](Slice(), interval);
    const casadi_int steps = inner.disc_[interval + 1] - inner.disc_[interval];
    for (casadi_int taken = 0; taken < steps; ++taken) {
      const double length = (inner.tout_[interval] - time) / static_cast<double>(steps);
      arguments[STEP_T] = time + static_cast<double>(taken) * length;
      arguments[STEP_H] = length;
      const std::vector<SX> results = step(arguments);
      arguments[STEP_X0] = densify(results[STEP_XF]);
      if (inner.nq_) quadrature += results[STEP_QF];
    }
    states.push_back(arguments[STEP_X0]);
    quadratures.push_back(quadrature);
  }
  std::vector<SX> outputs;
  for (casadi_int at = 0; at < function.n_out(); ++at) {
    outputs.push_back(SX::zeros(function.sparsity_out(at)));
  }
  outputs[INTEGRATOR_XF] = horzcat(states);
  if (inner.nq_) outputs[INTEGRATOR_QF] = horzcat(quadratures);
  return Function("steps", inputs, outputs);
}

// A scalar function whose only calls are of such integrators, without them.
inline casadi::Function without_integrators(const casadi::Function& function) {
  using namespace casadi;
  casadi_assert_dev(function.is_a("SXFunction"));
  const auto& scalar = static_cast<const SXFunction&>(*function.get());
  const std::vector<SX> inputs = function.sx_in();
  std::vector<SX> outputs;
  for (casadi_int at = 0; at < function.n_out(); ++at) {
    outputs.push_back(SX::zeros(function.sparsity_out(at)));
  }
  std::map<const FunctionInternal*, Function> known;
  std::vector<SXElem> work(function.sz_w() + 1);
  for (const ScalarAtomic& step : scalar.algorithm_) {
    if (step.op == OP_INPUT) {
      work[step.i0] = inputs[step.i1].nonzeros()[step.i2];
    } else if (step.op == OP_OUTPUT) {
      outputs[step.i0].nonzeros()[step.i2] = work[step.i1];
    } else if (step.op == OP_CONST) {
      work[step.i0] = step.d;
    } else if (step.op == OP_CALL) {
      const auto& call = scalar.call_.el.at(step.i1);
      casadi_assert(explicit_integrator(call.f), "This call has no scalar form.");
      Function& steps = known[call.f.get()];
      if (steps.is_null()) steps = written_out(call.f);
      std::vector<SX> arguments;
      auto slot = call.dep.begin();
      for (casadi_int at = 0; at < steps.n_in(); ++at) {
        arguments.push_back(SX::zeros(steps.sparsity_in(at)));
        for (SXElem& entry : arguments.back().nonzeros()) entry = work[*slot++];
      }
      slot = call.res.begin();
      for (const SX& result : steps(arguments)) {
        for (const SXElem& entry : result.nonzeros()) {
          if (*slot++ >= 0) work[slot[-1]] = entry;
        }
      }
    } else {
      SXElem result;
      const auto code = static_cast<unsigned char>(step.op);
      casadi_math<SXElem>::fun(code, work[step.i1], work[step.i2], result);
      work[step.i0] = result;
    }
  }
  return Function(function.name(), inputs, outputs, function.name_in(), function.name_out());
}

}  // namespace regqn
