#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <string>
#include <type_traits>
#include <vector>

#include "rpc/task/bytes.h"

namespace abacus {

// How a C++ type is laid out, so that one codec can walk every message and record. A plain struct
// of integers, enums, strings, Chains, vectors, optionals and such structs is its own schema.
struct Shape {
  enum class Kind { kBool, kScalar, kText, kBulk, kList, kStruct };

  struct Field {
    const Shape* shape;
    size_t offset;
    // In the encoded struct: a byte offset into its data section, or the index of a pointer.
    size_t slot = 0;
  };

  Kind kind;
  size_t size;
  // Of a scalar.
  uint64_t most = UINT64_MAX;

  std::vector<Field> fields;
  uint16_t dataWords = 0;
  uint16_t pointers = 0;

  // An optional is a list of at most one element.
  const Shape* element = nullptr;
  size_t (*count)(const void* list) = nullptr;
  const void* (*elements)(const void* list) = nullptr;
  // Returns the first element, or null if the list cannot have that many.
  void* (*resize)(void* list, size_t count) = nullptr;
};

template <typename T>
const Shape& shapeOf();

namespace detail {

Shape structShape(size_t size, std::vector<Shape::Field> fields);

struct AnyField {
  template <typename T>
  operator T() const {
    return {};
  }
};

template <typename T, typename... Fields>
constexpr size_t countFields() {
  if constexpr (requires { T{Fields{}..., AnyField{}}; }) {
    return countFields<T, Fields..., AnyField>();
  } else {
    return sizeof...(Fields);
  }
}

#define ABACUS_VISIT_FIELDS(count, ...) \
  if constexpr (kCount == (count)) {    \
    const auto& [__VA_ARGS__] = value;  \
    visitor(__VA_ARGS__);               \
  }

template <typename T, typename Visitor>
void visitFields(const T& value, const Visitor& visitor) {
  constexpr size_t kCount = countFields<T>();
  static_assert(kCount <= 20, "group some of the fields into a struct of their own");
  ABACUS_VISIT_FIELDS(1, a)
  ABACUS_VISIT_FIELDS(2, a, b)
  ABACUS_VISIT_FIELDS(3, a, b, c)
  ABACUS_VISIT_FIELDS(4, a, b, c, d)
  ABACUS_VISIT_FIELDS(5, a, b, c, d, e)
  ABACUS_VISIT_FIELDS(6, a, b, c, d, e, f)
  ABACUS_VISIT_FIELDS(7, a, b, c, d, e, f, g)
  ABACUS_VISIT_FIELDS(8, a, b, c, d, e, f, g, h)
  ABACUS_VISIT_FIELDS(9, a, b, c, d, e, f, g, h, i)
  ABACUS_VISIT_FIELDS(10, a, b, c, d, e, f, g, h, i, j)
  ABACUS_VISIT_FIELDS(11, a, b, c, d, e, f, g, h, i, j, k)
  ABACUS_VISIT_FIELDS(12, a, b, c, d, e, f, g, h, i, j, k, l)
  ABACUS_VISIT_FIELDS(13, a, b, c, d, e, f, g, h, i, j, k, l, m)
  ABACUS_VISIT_FIELDS(14, a, b, c, d, e, f, g, h, i, j, k, l, m, n)
  ABACUS_VISIT_FIELDS(15, a, b, c, d, e, f, g, h, i, j, k, l, m, n, o)
  ABACUS_VISIT_FIELDS(16, a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p)
  ABACUS_VISIT_FIELDS(17, a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p, q)
  ABACUS_VISIT_FIELDS(18, a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p, q, r)
  ABACUS_VISIT_FIELDS(19, a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p, q, r, s)
  ABACUS_VISIT_FIELDS(20, a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p, q, r, s, t)
}

#undef ABACUS_VISIT_FIELDS

template <typename T>
struct ShapeMaker {
  static Shape make() {
    static_assert(std::is_aggregate_v<T>, "only plain structs can be encoded");
    const T sample{};
    std::vector<Shape::Field> fields;
    visitFields(sample, [&]<typename... Members>(const Members&... members) {
      const auto* base = reinterpret_cast<const char*>(&sample);
      fields = {{&shapeOf<Members>(),
                 static_cast<size_t>(reinterpret_cast<const char*>(&members) - base)}...};
    });
    return structShape(sizeof(T), std::move(fields));
  }
};

template <typename T>
struct ShapeMaker<std::vector<T>> {
  using List = std::vector<T>;
  static Shape make() {
    Shape shape{Shape::Kind::kList, sizeof(List)};
    shape.element = &shapeOf<T>();
    shape.count = [](const void* list) { return static_cast<const List*>(list)->size(); };
    shape.elements = [](const void* list) -> const void* {
      return static_cast<const List*>(list)->data();
    };
    shape.resize = [](void* list, size_t count) -> void* {
      return (*static_cast<List*>(list) = List(count)).data();
    };
    return shape;
  }
};

template <typename T>
struct ShapeMaker<std::optional<T>> {
  using List = std::optional<T>;
  static Shape make() {
    Shape shape{Shape::Kind::kList, sizeof(List)};
    shape.element = &shapeOf<T>();
    shape.count = [](const void* list) -> size_t {
      return static_cast<const List*>(list)->has_value() ? 1 : 0;
    };
    shape.elements = [](const void* list) -> const void* {
      return &**static_cast<const List*>(list);
    };
    shape.resize = [](void* list, size_t count) -> void* {
      return count == 1 ? &static_cast<List*>(list)->emplace(T{}) : nullptr;
    };
    return shape;
  }
};

template <typename T>
Shape makeShape() {
  if constexpr (std::is_same_v<T, bool>) {
    return {Shape::Kind::kBool, 1};
  } else if constexpr (std::is_enum_v<T> && sizeof(T) == 1) {
    // Wider enums are ids. One of a byte is a choice, and declares lastOf() beside itself.
    return {Shape::Kind::kScalar, 1, static_cast<uint64_t>(lastOf(T{}))};
  } else if constexpr (std::is_arithmetic_v<T> || std::is_enum_v<T>) {
    return {Shape::Kind::kScalar, sizeof(T)};
  } else if constexpr (std::is_same_v<T, std::string>) {
    return {Shape::Kind::kText, sizeof(T)};
  } else if constexpr (std::is_same_v<T, Chain>) {
    return {Shape::Kind::kBulk, sizeof(T)};
  } else {
    return ShapeMaker<T>::make();
  }
}

}  // namespace detail

template <typename T>
const Shape& shapeOf() {
  static const Shape kShape = detail::makeShape<T>();
  return kShape;
}

}  // namespace abacus
