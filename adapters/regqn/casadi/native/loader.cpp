// The library that CasADi opens when it is asked for "regqn".
//
// It uses nothing of CasADi, so it is safe with every version. Python picks the build of the
// plugin that matches the running CasADi exactly, or says why there is none.
#include "python.hpp"

REGQN_EXPORT int casadi_register_nlpsol_regqn(void* plugin) {
  python::Lock lock;
  void* entry = python::import_module("regqn.casadi.plugin").call("entry_point", "()").address();
  return entry ? reinterpret_cast<int (*)(void*)>(entry)(plugin) : 1;
}
