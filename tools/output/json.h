#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "rpc/task/text.h"

namespace abacus::tools {

// Writes one JSON object, member by member.
class JsonObject {
 public:
  JsonObject& raw(std::string_view name, const std::string& json);
  JsonObject& text(std::string_view name, std::string_view value);
  JsonObject& boolean(std::string_view name, bool value);
  // What is not finite becomes null.
  JsonObject& real(std::string_view name, double value);
  template <typename Integer>
  JsonObject& number(std::string_view name, Integer value) {
    return raw(name, concat(value));
  }
  // "path", and "path_hex" too if the bytes are not UTF-8.
  JsonObject& path(std::string_view bytes);
  // "node", which is null for the client.
  JsonObject& node(const std::string& host);

  std::string onOneLine() const;
  std::string onLines() const;

 private:
  std::vector<std::string> members_;
};

std::string jsonListOnOneLine(const std::vector<std::string>& items);
// For a member of an object that is written on lines.
std::string jsonListOnLines(const std::vector<std::string>& items);

}  // namespace abacus::tools
