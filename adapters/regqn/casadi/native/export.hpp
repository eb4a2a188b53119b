#pragma once

#ifdef _WIN32
#define REGQN_EXPORT extern "C" __declspec(dllexport)
#if __GNUC__ >= 14
#include <exception>
// These compilers call a function that CasADi's older C++ runtime lacks.
extern "C" [[gnu::used]] inline void __cxa_call_terminate(void*) noexcept { std::terminate(); }
#endif
#else
#define REGQN_EXPORT extern "C" __attribute__((visibility("default")))
#endif
