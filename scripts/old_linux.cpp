// What the headers of g++ 12 use, and the libraries of manylinux_2_28 lack. Each plugin of the
// Linux wheel has a private copy.
#include <new>

#pragma GCC visibility push(hidden)

// From glibc 2.32 on. 0 is always safe: shared_ptr then counts atomically.
extern "C" {
char __libc_single_threaded = 0;
}

// std::__throw_bad_array_new_length, from GCC 11 on
extern "C" void _ZSt28__throw_bad_array_new_lengthv() { throw std::bad_array_new_length(); }

#pragma GCC visibility pop

// These have newer versions, from glibc 2.29 and 2.35 on, which differ only in how errors are told.
// build_wheels.py has the linker wrap them.
#define FROM_OLD_LIBRARY(name, parameters, arguments)                        \
  __asm__(".symver old_" #name ", " #name "@GLIBC_2.2.5");                   \
  extern "C" double old_##name parameters;                                   \
  extern "C" [[gnu::visibility("hidden")]] double __wrap_##name parameters { \
    return old_##name arguments;                                             \
  }
FROM_OLD_LIBRARY(exp, (double x), (x))
FROM_OLD_LIBRARY(log, (double x), (x))
FROM_OLD_LIBRARY(pow, (double x, double y), (x, y))
FROM_OLD_LIBRARY(hypot, (double x, double y), (x, y))
