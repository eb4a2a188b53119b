// The library's one entry point, which library.py calls once.
#include "binding.hpp"

namespace regqn {

Python python;

namespace {
constexpr int FAST_CALL = 0x80;  // METH_FASTCALL
detail::Registration* registered = nullptr;
}  // namespace

detail::Registration::Registration(const char* name, decltype(Method::function) function)
    : method{name, function, FAST_CALL, nullptr}, next(registered) {
  registered = this;
}

VECTORIZED static Size sign_bits(const Size* indices, Size count, Size last) {
  std::size_t bits = 0;
  for (Size at = 0; at < count; ++at) {
    const auto index = static_cast<std::size_t>(indices[at]);
    bits |= index | (static_cast<std::size_t>(last) - index);
  }
  return static_cast<Size>(bits);
}

bool are_within(const Size* indices, Size count, Size end) {
  return end >= 0 && sign_bits(indices, count, end - 1) >= 0;
}

}  // namespace regqn

#ifdef _WIN32
#define EXPORT extern "C" __declspec(dllexport)
#else
#define EXPORT extern "C" __attribute__((visibility("default")))
#endif

// Appends the kernels to a list, unless `sample`, a 2 by 3 matrix, is laid out in an unknown way.
EXPORT void regqn_bind(const regqn::Python* given, regqn::Object* sample, const void* data,
                       regqn::Object* kernels) {
  using namespace regqn;
  python = *given;
  const ArrayFields& fields = fields_of(sample);
  if (type_of(sample) != python.array_type || fields.data != data || fields.rank != 2 ||
      fields.entry_type != python.double_type || fields.shape[1] != 3 ||
      (fields.flags & CONTIGUOUS_AND_ALIGNED) != CONTIGUOUS_AND_ALIGNED) {
    return;
  }
  for (detail::Registration* each = registered; each; each = each->next) {
    const Reference function(python.new_function(&each->method, nullptr, nullptr));
    if (!function || python.append(kernels, function.get())) return;
  }
}
