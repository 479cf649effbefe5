#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <string>
#include <type_traits>
#include <vector>

#include "rpc/task/bytes.h"

namespace abacus {

// How a C++ type lies in memory and where its parts go when it is encoded, so that one codec can
// walk every message and record. The type is an integer, an enum, a string, a Chain, a vector, an
// optional, or a plain struct of those that has a schema.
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
  // The largest value that a scalar may have.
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

// The shape that T's schema gives it. It is defined in the code that bind-schemas generates, so a
// struct that is encoded and has no schema fails to link.
template <typename T>
const Shape& structShapeOf();

template <typename Element>
Shape listShape(const Shape* element, const std::vector<Element>* /*type*/) {
  using List = std::vector<Element>;
  Shape shape{.kind = Shape::Kind::kList, .size = sizeof(List), .element = element};
  shape.count = [](const void* list) { return static_cast<const List*>(list)->size(); };
  shape.elements = [](const void* list) -> const void* {
    return static_cast<const List*>(list)->data();
  };
  shape.resize = [](void* list, size_t count) -> void* {
    return (*static_cast<List*>(list) = List(count)).data();
  };
  return shape;
}

template <typename Element>
Shape listShape(const Shape* element, const std::optional<Element>* /*type*/) {
  using List = std::optional<Element>;
  Shape shape{.kind = Shape::Kind::kList, .size = sizeof(List), .element = element};
  shape.count = [](const void* list) -> size_t {
    return static_cast<const List*>(list)->has_value() ? 1 : 0;
  };
  shape.elements = [](const void* list) -> const void* {
    return &**static_cast<const List*>(list);
  };
  shape.resize = [](void* list, size_t count) -> void* {
    return count == 1 ? &static_cast<List*>(list)->emplace(Element{}) : nullptr;
  };
  return shape;
}

// For anything but a struct.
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
    return listShape(&shapeOf<typename T::value_type>(), static_cast<const T*>(nullptr));
  }
}

template <typename T>
const Shape& shapeOf() {
  if constexpr (std::is_aggregate_v<T>) {
    return structShapeOf<T>();
  } else {
    static const Shape kShape = makeShape<T>();
    return kShape;
  }
}

}  // namespace abacus
