#pragma once

#include <functional>
#include <initializer_list>
#include <map>

#include "rpc/wire/codec.h"

namespace abacus::fuzz {

// Throws std::runtime_error unless it holds.
void expect(bool holds, const char* claim);

// Turns a fuzzer's bytes into choices and values. Past its end it gives zeros, and a zero chooses
// what is most likely to be accepted, so a short input gets far.
class Input {
 public:
  explicit Input(std::string_view bytes) : rest_(bytes) {}

  bool empty() const { return rest_.empty(); }
  std::string take(size_t most = SIZE_MAX);
  uint8_t byte() { return take(1)[0]; }
  size_t below(size_t count) { return byte() % count; }
  template <typename List>
  auto& among(List& list) {
    return list[below(list.size())];
  }

  // Most values of this type will be one of these, or one of these with a part changed.
  template <typename T>
  void know(std::initializer_list<T> samples) {
    for (const T& sample : samples) {
      samples_[&shapeOf<T>()].push_back(
          [sample](void* value) { *static_cast<T*>(value) = sample; });
    }
  }

  void fill(const Shape& shape, void* value);
  template <typename T>
  T make() {
    T value{};
    fill(shapeOf<T>(), &value);
    return value;
  }

  // These two make a few small changes, or none.
  std::string edit(std::string bytes);
  template <typename T>
  std::string editRecord(const std::string& record) {
    T value{};
    return editShaped(shapeOf<T>(), &value, record);
  }

 private:
  uint64_t number(uint8_t choice);
  void changePart(const Shape& shape, void* value);
  std::string editShaped(const Shape& shape, void* value, const std::string& record);

  std::string_view rest_;
  std::map<const Shape*, std::vector<std::function<void(void*)>>> samples_;
};

}  // namespace abacus::fuzz
