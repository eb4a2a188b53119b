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
