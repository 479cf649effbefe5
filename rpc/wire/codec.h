#pragma once

#include <string>
#include <string_view>

#include "rpc/task/bytes.h"
#include "rpc/task/result.h"
#include "rpc/wire/shape.h"

// Plain structs to and from packed Cap'n Proto messages, for the wire and the disk alike.
//
// A struct's format is its schema, in the .capnp file beside its header; see docs/formats.md. A
// reader ignores fields that it does not know, and reads those that it does not find as zero or
// empty. A Chain's bytes follow the message, so neither side copies them. An enum of one byte that
// is past its lastOf() makes the message malformed.

namespace abacus {

// The most that one message may unpack to, its Chains aside.
constexpr size_t kMaxMessageBytes = 32 * kMiB;
// No type contains itself, so a deeper message is malformed.
constexpr int kMaxNesting = 16;

Chain encodeShaped(const Shape& shape, const void* value);
// EBADMSG if the input is malformed. `value` must be default-constructed.
// Gives how many bytes it allocated, which may be many more than the input has.
Result<size_t> decodeShaped(const Shape& shape, const Bytes& input, void* value);
// About how many bytes the encoding would take, without making it.
size_t weighShaped(const Shape& shape, const void* value);

template <typename T>
Chain encode(const T& value) {
  return encodeShaped(shapeOf<T>(), &value);
}

template <typename T>
Result<T> decode(const Bytes& input) {
  T value{};
  TRY(decodeShaped(shapeOf<T>(), input, &value));
  return value;
}

template <typename T>
size_t weigh(const T& value) {
  return weighShaped(shapeOf<T>(), &value);
}

template <typename T>
std::string encodeRecord(const T& value) {
  return encode(value).toString();
}

template <typename T>
Result<T> decodeRecord(std::string_view record) {
  return decode<T>(Bytes::copyOf(record));
}

}  // namespace abacus
