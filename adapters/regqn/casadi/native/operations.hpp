// What the tape knows of CasADi's scalar operations, beyond their values and first derivatives.
#pragma once

#include <casadi/core/calculus.hpp>
#include <cmath>

namespace regqn {

using Math = casadi::casadi_math<double>;

// An operation has the operands a and b. These sets say which derivatives are not always 0.
enum : unsigned { BY_A = 1, BY_B = 2, BY_AA = 4, BY_AB = 8, BY_BB = 16, UNKNOWN = 32 };

inline unsigned derivatives_of(int operation) {
  using namespace casadi;
  switch (operation) {
    case OP_LT: case OP_LE: case OP_EQ: case OP_NE: case OP_NOT: case OP_AND: case OP_OR:
    case OP_FLOOR: case OP_CEIL: case OP_SIGN:
      return 0;
    case OP_ASSIGN: case OP_NEG: case OP_TWICE: case OP_FABS: case OP_COPYSIGN:
      return BY_A;
    case OP_IF_ELSE_ZERO:
      return BY_B;
    case OP_ADD: case OP_SUB: case OP_FMIN: case OP_FMAX: case OP_FMOD: case OP_REMAINDER:
      return BY_A | BY_B;
    case OP_MUL:
      return BY_A | BY_B | BY_AB;
    case OP_DIV:
      return BY_A | BY_B | BY_AB | BY_BB;
    case OP_POW: case OP_ATAN2: case OP_HYPOT:
      return BY_A | BY_B | BY_AA | BY_AB | BY_BB;
    case OP_SQ: case OP_SQRT: case OP_INV: case OP_CONSTPOW: case OP_ERF: case OP_ERFINV:
    case OP_EXP: case OP_EXPM1: case OP_LOG: case OP_LOG1P:
    case OP_SIN: case OP_COS: case OP_TAN: case OP_ASIN: case OP_ACOS: case OP_ATAN:
    case OP_SINH: case OP_COSH: case OP_TANH: case OP_ASINH: case OP_ACOSH: case OP_ATANH:
      return BY_A | BY_AA;
    default:  // such as a call, or one that prints
      return UNKNOWN;
  }
}

// Whether it is linear in its operands together, with constant coefficients.
inline bool is_linear(int operation) {
  using namespace casadi;
  return operation == OP_ADD || operation == OP_SUB || operation == OP_NEG ||
         operation == OP_TWICE || operation == OP_ASSIGN;
}

// The derivative `by` two operands, of an operation with this `value` and this `slope` by a.
inline double second_derivative(int operation, unsigned by, double a, double b, double value,
                                double slope) {
  using namespace casadi;
  switch (operation) {
    case OP_MUL: return 1;
    case OP_SQ: return 2;
    case OP_DIV: return (by == BY_AB ? -1 : 2 * value) / b / b;
    case OP_SIN: case OP_COS: return -value;
    case OP_EXP: case OP_SINH: case OP_COSH: return value;
    case OP_EXPM1: return slope;
    case OP_LOG: case OP_LOG1P: return -slope * slope;
    case OP_SQRT: return -slope / (2 * a);
    case OP_INV: return -2 * value * slope;
    case OP_TAN: return 2 * value * slope;
    case OP_TANH: return -2 * value * slope;
    case OP_ASIN: case OP_ACOS: return a * slope * slope * slope;
    case OP_ASINH: case OP_ACOSH: return -a * slope * slope * slope;
    case OP_ATAN: return -2 * a * slope * slope;
    case OP_ATANH: return 2 * a * slope * slope;
    case OP_ERF: return -2 * a * slope;
    case OP_ERFINV: return 2 * value * slope * slope;
    case OP_ATAN2: {
      const double square = a * a + b * b;
      return (by == BY_AB ? a * a - b * b : (by == BY_AA ? -2 : 2) * a * b) / square / square;
    }
    case OP_HYPOT:
      return (by == BY_BB ? a : b) / value * ((by == BY_AB ? -a : by == BY_AA ? b : a) / value) /
             value;
    default:  // a power
      if (by == BY_AA) return b * (b - 1) * std::pow(a, b - 2);
      if (by == BY_AB) return std::pow(a, b - 1) * (1 + b * std::log(a));
      return value * std::log(a) * std::log(a);
  }
}

// How far an operand may move before the second derivative by it says nothing: to the nearest
// singularity, or else by the unit in which the function bends.
inline double radius_of(int operation, unsigned by, double a, double b) {
  using namespace casadi;
  switch (operation) {
    case OP_SQRT: case OP_LOG: case OP_INV: return std::fabs(a);
    case OP_DIV: return std::fabs(b);
    case OP_LOG1P: return std::fabs(1 + a);
    case OP_ASIN: case OP_ACOS: case OP_ATANH: case OP_ACOSH: case OP_ERFINV:
      return std::fabs(1 - std::fabs(a));
    case OP_ATAN2: case OP_HYPOT: return std::fabs(a) + std::fabs(b);
    case OP_POW: case OP_CONSTPOW: return by == BY_BB ? 1 : b >= 2 ? INFINITY : std::fabs(a);
    case OP_ATAN: case OP_TANH: case OP_ERF: case OP_ASINH: return std::fmax(1, std::fabs(a));
    default: return 1;
  }
}

}  // namespace regqn
