#include "rpc/system/json.h"

#include <jansson.h>

#include <cmath>
#include <cstdlib>

#include "rpc/task/result.h"

namespace abacus {

Json Json::adopt(json_t* value) {
  Json json;
  if (value != nullptr) json.value_.reset(value, json_decref);
  return json;
}

json_t* Json::get() const { return value_ ? value_.get() : json_null(); }

Json Json::boolean(bool value) { return adopt(value ? json_true() : json_false()); }

Json Json::integer(int64_t value) { return adopt(json_integer(value)); }

Json::Json(double value) : Json(adopt(std::isfinite(value) ? json_real(value) : nullptr)) {}

Json::Json(std::string_view bytes)
    : Json(adopt(json_stringn_nocheck(bytes.empty() ? "" : bytes.data(), bytes.size()))) {}

Json::Json(const std::vector<Json>& items) : Json(adopt(json_array())) {
  for (const Json& item : items) {
    require(json_array_append(get(), item.get()) == 0, "Jansson is out of memory");
  }
}

Json Json::object(const std::vector<Member>& members) {
  Json json = adopt(json_object());
  for (const auto& [name, value] : members) {
    require(json_object_set(json.get(), name.c_str(), value.get()) == 0,
            "Jansson is out of memory");
  }
  return json;
}

Json Json::parse(std::string_view text) {
  return adopt(json_loadb(text.data(), text.size(), JSON_ALLOW_NUL, nullptr));
}

Json::Kind Json::kind() const {
  switch (json_typeof(get())) {
    case JSON_OBJECT:
      return Kind::kObject;
    case JSON_ARRAY:
      return Kind::kList;
    case JSON_STRING:
      return Kind::kString;
    case JSON_INTEGER:
      return Kind::kInteger;
    case JSON_REAL:
      return Kind::kReal;
    case JSON_TRUE:
    case JSON_FALSE:
      return Kind::kBoolean;
    case JSON_NULL:
      break;
  }
  return Kind::kNull;
}

Json Json::operator[](const char* name) const {
  return adopt(json_incref(json_object_get(get(), name)));
}

std::vector<Json::Member> Json::members() const {
  std::vector<Member> all;
  for (void* at = json_object_iter(get()); at != nullptr; at = json_object_iter_next(get(), at)) {
    all.emplace_back(json_object_iter_key(at), adopt(json_incref(json_object_iter_value(at))));
  }
  return all;
}

std::vector<Json> Json::items() const {
  std::vector<Json> all(json_array_size(get()));
  for (size_t i = 0; i < all.size(); ++i) all[i] = adopt(json_incref(json_array_get(get(), i)));
  return all;
}

std::string_view Json::text() const {
  return {json_string_value(get()), json_string_length(get())};
}

double Json::asReal() const { return json_real_value(get()); }

bool Json::isTrue() const { return json_is_true(get()); }

std::string Json::compact(Alphabet alphabet) const {
  const size_t flags =
      JSON_COMPACT | JSON_ENCODE_ANY | (alphabet == Alphabet::kAscii ? JSON_ENSURE_ASCII : 0);
  const std::unique_ptr<char, decltype(&std::free)> text(json_dumps(get(), flags), std::free);
  require(text != nullptr, "a JSON string is not UTF-8, or Jansson is out of memory");
  return text.get();
}

}  // namespace abacus
