#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <string_view>
#include <type_traits>
#include <utility>
#include <vector>

struct json_t;

namespace abacus {

template <typename T>
concept Whole = std::is_integral_v<T> || std::is_enum_v<T>;

// A JSON value, held by Jansson. It never changes, so copies share it. An object keeps its members
// in the order given:
//
//   Json::object({{"id", 7}, {"name", name}, {"parts", std::vector<Json>{1.5, true, Json()}}})
class Json {
 public:
  using Member = std::pair<std::string, Json>;

  // Null.
  Json() = default;
  // A boolean, or an integer or id that fits in an int64_t.
  template <Whole Value>
  Json(Value value)
      : Json(std::is_same_v<Value, bool> ? boolean(value != Value{})
                                         : integer(static_cast<int64_t>(value))) {}
  // What is not finite becomes null.
  Json(double value);
  // A string may hold any bytes, but only UTF-8 can be written out.
  Json(std::string_view bytes);
  Json(const std::string& bytes) : Json(std::string_view(bytes)) {}
  Json(const char* bytes) : Json(std::string_view(bytes)) {}
  Json(const std::vector<Json>& items);
  static Json object(const std::vector<Member>& members);
  // Null unless `text` is a well-formed object or list.
  static Json parse(std::string_view text);

  enum class Kind { kNull, kBoolean, kInteger, kReal, kString, kList, kObject };
  Kind kind() const;

  // Each of these gives null, zero or nothing for a value of another kind, or a missing member.
  Json operator[](const char* name) const;
  std::vector<Member> members() const;
  std::vector<Json> items() const;
  // Valid for as long as this value is.
  std::string_view text() const;
  double asReal() const;
  bool isTrue() const;

  enum class Alphabet { kUtf8, kAscii };
  // With no spaces. Every string in it must be UTF-8.
  std::string compact(Alphabet alphabet = Alphabet::kUtf8) const;

 private:
  // Takes over one reference to `value`, which may be null.
  static Json adopt(json_t* value);
  static Json boolean(bool value);
  static Json integer(int64_t value);
  // Never null: JSON's null is an object of Jansson's.
  json_t* get() const;

  std::shared_ptr<json_t> value_;
};

}  // namespace abacus
