// Turns a C++ function on arrays into a built-in function of Python. It needs no header of
// Python's or NumPy's, so one library serves every version of both.
#pragma once

#include <cmath>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <new>
#include <tuple>
#include <type_traits>
#include <utility>

// A copy of a loop for processors with AVX2, chosen when the library loads. It must not throw.
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define VECTORIZED __attribute__((target_clones("avx2", "default")))
#else
#define VECTORIZED
#endif

namespace regqn {

using Size = std::ptrdiff_t;
struct Object;

struct Method {  // PyMethodDef
  const char* name;
  Object* (*function)(Object*, Object* const*, Size);
  int flags;
  const char* documentation;
};

// Filled in once by library.py, and constant from then on.
struct Python {
  void (*retain)(Object*);
  void (*release)(Object*);
  Object* (*error)();
  void (*set_error)(Object*, const char*);
  double (*as_double)(Object*);
  Object* (*from_double)(double);
  Size (*as_size)(Object*, Object*);
  Object* (*from_size)(Size);
  Object* (*from_bool)(long);
  int (*is_true)(Object*);
  Object* (*new_tuple)(Size);
  int (*set_item)(Object*, Size, Object*);
  int (*append)(Object*, Object*);
  Object* (*call)(Object*, ...);
  Object* (*new_function)(Method*, Object*, Object*);
  Object* (*new_capsule)(void*, const char*, void (*)(Object*));
  void* (*open_capsule)(Object*, const char*);
  void* (*unlock)();
  void (*lock)(void*);
  Object *none, *value_error, *memory_error;
  Object *array_type, *double_type, *index_type, *new_array, *to_doubles, *to_indices;
  Size header_size;  // of every object; its last field is the type
};
extern Python python;

struct ArrayFields {  // what follows the header in an ndarray
  void* data;
  int rank;
  const Size *shape, *strides;
  Object *base, *entry_type;
  int flags;
};
constexpr int CONTIGUOUS_AND_ALIGNED = 0x101;

inline const ArrayFields& fields_of(Object* array) {
  return *reinterpret_cast<ArrayFields*>(reinterpret_cast<char*>(array) + python.header_size);
}

inline Object* type_of(Object* object) {
  return reinterpret_cast<Object**>(reinterpret_cast<char*>(object) + python.header_size)[-1];
}

struct Failure {
  const char* message;  // null if Python has an error already
};

inline void require(bool condition, const char* message) {
  if (!condition) throw Failure{message};
}

template <class Pointer>
Pointer checked(Pointer result) {
  require(result != nullptr, nullptr);
  return result;
}

struct Release {
  void operator()(Object* object) const { python.release(object); }
};
using Reference = std::unique_ptr<Object, Release>;

// The entries of an array, in C's order.
template <class Entry>
struct Array {
  Entry* data = nullptr;
  Size size = 0;
  Reference owned;  // a converted or a new array

  Entry& operator[](Size index) const { return data[index]; }

 protected:
  void view(Object* array) {
    const ArrayFields& fields = fields_of(array);
    data = static_cast<Entry*>(fields.data);
    size = 1;
    for (int axis = 0; axis < fields.rank; ++axis) size *= fields.shape[axis];
  }
};

// An argument. Whatever is not a plain array of this type is converted to one first.
template <class Entry>
struct Input : Array<const Entry> {
  explicit Input(Object* object) {
    constexpr bool is_real = std::is_same_v<Entry, double>;
    if (type_of(object) != python.array_type ||
        fields_of(object).entry_type != (is_real ? python.double_type : python.index_type) ||
        (fields_of(object).flags & CONTIGUOUS_AND_ALIGNED) != CONTIGUOUS_AND_ALIGNED) {
      Object* convert = is_real ? python.to_doubles : python.to_indices;
      this->owned.reset(object = checked(python.call(convert, object, nullptr)));
    }
    this->view(object);
  }
};
using Vector = Input<double>;
using Indices = Input<Size>;

// A new vector, whose entries are not set unless a value is given.
template <class Entry>
struct NewArray : Array<Entry> {
  explicit NewArray(Size count) {
    const Reference shape(checked(python.from_size(count)));
    Object* type = std::is_same_v<Entry, double> ? nullptr : python.index_type;
    this->owned.reset(checked(python.call(python.new_array, shape.get(), type, nullptr)));
    this->view(this->owned.get());
  }
  NewArray(Size count, Entry value) : NewArray(count) {
    for (Size index = 0; index < count; ++index) this->data[index] = value;
  }
};
using Output = NewArray<double>;
using IndexOutput = NewArray<Size>;

template <class... Arrays>
void require_size(Size size, const Arrays&... arrays) {
  require(((arrays.size == size) && ...), "The sizes of a kernel's arrays do not match.");
}

bool are_within(const Size* indices, Size count, Size end);

inline void require_within(const Indices& indices, Size end) {
  require(are_within(indices.data, indices.size, end), "A kernel's index is out of range.");
}

// Lets other threads run during long work. Make every Output before it.
class Unlocked {
 public:
  explicit Unlocked(Size operations) : state_(operations > LONG ? python.unlock() : nullptr) {}
  Unlocked(const Unlocked&) = delete;
  ~Unlocked() {
    if (state_) python.lock(state_);
  }

 private:
  static constexpr Size LONG = 50000;
  void* state_;
};

// As NumPy's maximum and minimum. C's fmax drops a NaN, which would let it pass a test.
inline double larger(double a, double b) { return a > b || std::isnan(a) ? a : b; }
inline double smaller(double a, double b) { return a < b || std::isnan(a) ? a : b; }

namespace detail {

template <class Type>
Type argument(Object* object) {
  using Plain = std::decay_t<Type>;
  if constexpr (std::is_reference_v<Type>) {  // a workspace
    return *static_cast<Plain*>(checked(python.open_capsule(object, Plain::NAME)));
  } else if constexpr (std::is_arithmetic_v<Type>) {
    const auto value = [object] {
      if constexpr (std::is_same_v<Type, double>) return python.as_double(object);
      if constexpr (std::is_same_v<Type, Size>) return python.as_size(object, python.value_error);
      if constexpr (std::is_same_v<Type, bool>) return python.is_true(object);
    }();
    require(value != -1 || !python.error(), nullptr);
    return static_cast<Type>(value);
  } else {
    return Type(object);
  }
}

inline Object* result(double value) { return python.from_double(value); }
inline Object* result(Size value) { return python.from_size(value); }
inline Object* result(bool value) { return python.from_bool(value); }

template <class Entry>
Object* result(NewArray<Entry>&& vector) {
  return vector.owned.release();
}

template <class Workspace>
Object* result(std::unique_ptr<Workspace>&& workspace) {
  Object* capsule = checked(python.new_capsule(workspace.get(), Workspace::NAME, [](Object* self) {
    delete static_cast<Workspace*>(python.open_capsule(self, Workspace::NAME));
  }));
  workspace.release();
  return capsule;
}

template <class... Items>
Object* result(std::tuple<Items...>&& items) {
  Reference tuple(checked(python.new_tuple(sizeof...(Items))));
  Size index = 0;
  std::apply(
      [&](Items&... item) {
        (python.set_item(tuple.get(), index++, checked(result(std::move(item)))), ...);
      },
      items);
  return tuple.release();
}

template <class Result, class... Types, std::size_t... places>
Object* invoke(Result (*function)(Types...), Object* const* objects,
               std::index_sequence<places...>) {
  if constexpr (std::is_void_v<Result>) {
    function(argument<Types>(objects[places])...);
    python.retain(python.none);
    return python.none;
  } else {
    return result(function(argument<Types>(objects[places])...));
  }
}

template <class Result, class... Types>
Object* call(Result (*function)(Types...), Object* const* objects, Size count) {
  try {
    require(count == sizeof...(Types), "A kernel got the wrong number of arguments.");
    return invoke(function, objects, std::index_sequence_for<Types...>());
  } catch (const Failure& failure) {
    if (failure.message) python.set_error(python.value_error, failure.message);
  } catch (const std::exception&) {
    python.set_error(python.memory_error, "A kernel's workspace does not fit in memory.");
  }
  return nullptr;
}

template <auto function>
Object* builtin(Object*, Object* const* objects, Size count) {
  return call(function, objects, count);
}

struct Registration {
  Registration(const char* name, decltype(Method::function) function);
  Method method;
  Registration* next;
};

}  // namespace detail
}  // namespace regqn

// Exports a function under the name of its twin. It takes Vector, Indices, double, Size, bool and
// references to workspaces. It returns an Output, a number, a new workspace, or a tuple.
#define KERNEL(name) \
  static ::regqn::detail::Registration name##_kernel(#name, ::regqn::detail::builtin<name>)
