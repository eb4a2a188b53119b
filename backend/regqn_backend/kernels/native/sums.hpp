#pragma once

#include "binding.hpp"

namespace regqn {

// The sum of term(0) to term(count - 1), in a fixed order that the compiler can vectorize.
template <class Term>
inline double sum_of(Size count, Term term) {
  constexpr Size LANES = 8;
  double lanes[LANES] = {}, sum = 0;
  Size at = 0;
  for (; at + LANES <= count; at += LANES) {
    for (Size lane = 0; lane < LANES; ++lane) lanes[lane] += term(at + lane);
  }
  if (at) {
    for (const double lane : lanes) sum += lane;
  }
  for (; at < count; ++at) sum += term(at);
  return sum;
}

}  // namespace regqn
