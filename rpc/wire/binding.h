#pragma once

#include <cstddef>
#include <initializer_list>
#include <optional>
#include <string>
#include <type_traits>
#include <vector>

#include "rpc/task/result.h"
#include "rpc/wire/shape.h"

// What the code that bind-schemas generates is written with. Nothing else includes this.
namespace abacus::binding {

// The types that a schema can give a field, besides numbers and structs. See types.capnp.
struct Data;
template <size_t Width>
struct Numbers;
template <typename Element>
struct List;
template <typename Many>
struct Optional;
template <typename Value>
struct Box;

// The type that a schema must give a member of type T.
template <typename T>
struct Wire : std::type_identity<T> {};
template <typename T>
using WireType = typename Wire<T>::type;

// The same for a whole message or an element of a list, which is always a struct.
template <typename T>
using MessageType = std::conditional_t<std::is_aggregate_v<T>, T, Box<WireType<T>>>;

template <>
struct Wire<bool> : std::type_identity<uint8_t> {};
template <>
struct Wire<Chain> : std::type_identity<uint64_t> {};
template <>
struct Wire<std::string> : std::type_identity<Data> {};
template <typename T>
requires std::is_enum_v<T>
struct Wire<T> : std::underlying_type<T> {
};
template <typename T>
struct Wire<std::vector<T>> : std::conditional<std::is_scalar_v<T> && !std::is_same_v<T, bool>,
                                               Numbers<sizeof(T)>, List<MessageType<T>>> {};
template <typename T>
struct Wire<std::optional<T>> : std::type_identity<Optional<WireType<std::vector<T>>>> {};

template <typename T>
constexpr bool kIsRequest = requires {
  T::kName;
};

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

struct Member {
  const Shape& (*shape)();
  size_t offset;
  size_t slot;
};

[[gnu::noinline]] inline Shape makeStructShape(size_t size, uint16_t dataWords, uint16_t pointers,
                                               std::initializer_list<Member> members) {
  Shape shape{
      .kind = Shape::Kind::kStruct, .size = size, .dataWords = dataWords, .pointers = pointers};
  for (const Member& member : members) {
    shape.fields.push_back({&member.shape(), member.offset, member.slot});
  }
  return shape;
}

// Generated for each struct that has a schema.
template <typename T>
struct Binding;

}  // namespace abacus::binding

template <typename T>
const abacus::Shape& abacus::structShapeOf() {
  static const Shape kShape = binding::Binding<T>::make();
  return kShape;
}
