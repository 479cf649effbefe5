#include "tests/fuzz/input.h"

#include <cstring>
#include <stdexcept>

namespace abacus::fuzz {

void expect(bool holds, const char* claim) {
  if (!holds) throw std::runtime_error(std::string("it is not so that ") + claim);
}

std::string Input::take(size_t most) {
  std::string taken(rest_.substr(0, most));
  rest_.remove_prefix(taken.size());
  return taken;
}

// Mostly the edges at which arithmetic goes wrong.
uint64_t Input::number(uint8_t choice) {
  const uint64_t power = uint64_t{1} << choice % 64;
  if (choice < 64) return choice;
  if (choice < 128) return power;
  if (choice < 192) return power - 1;
  if (choice < 224) return ~uint64_t{choice % 32U};
  uint64_t raw = 0;
  take(1 + choice % 8).copy(reinterpret_cast<char*>(&raw), sizeof raw);
  return raw;
}

void Input::fill(const Shape& shape, void* value) {
  uint8_t choice = byte();
  if (const auto known = samples_.find(&shape); known != samples_.end()) {
    if (choice < 208) {
      known->second[choice % known->second.size()](value);
      if (choice >= 144) changePart(shape, value);
      return;
    }
    choice = byte();
  }
  auto* start = static_cast<char*>(value);
  switch (shape.kind) {
    case Shape::Kind::kBool:
      *static_cast<bool*>(value) = choice % 2 != 0;
      break;
    case Shape::Kind::kScalar: {
      const bool inRange = shape.most != UINT64_MAX && choice < 248;
      const uint64_t chosen = inRange ? choice % (shape.most + 1) : number(choice);
      std::memcpy(value, &chosen, shape.size);
      break;
    }
    case Shape::Kind::kText:
      *static_cast<std::string*>(value) =
          choice < 240 ? take(choice % 48) : std::string(1 << choice % 16, 'x');
      break;
    case Shape::Kind::kBulk:
      *static_cast<Chain*>(value) =
          Bytes::copyOf(choice < 192 ? take(choice % 48) : std::string(1 << choice % 21, 'x'));
      break;
    case Shape::Kind::kList: {
      size_t count = choice % 4;
      start = static_cast<char*>(shape.resize(value, count));
      if (start == nullptr && count > 1) start = static_cast<char*>(shape.resize(value, count = 1));
      for (size_t i = 0; i < count; ++i) fill(*shape.element, start + i * shape.element->size);
      break;
    }
    case Shape::Kind::kStruct:
      for (const Shape::Field& field : shape.fields) fill(*field.shape, start + field.offset);
  }
}

void Input::changePart(const Shape& shape, void* value) {
  if (shape.kind == Shape::Kind::kStruct && !shape.fields.empty()) {
    do {
      const Shape::Field& field = among(shape.fields);
      changePart(*field.shape, static_cast<char*>(value) + field.offset);
    } while (byte() >= 160);
  } else if (shape.kind == Shape::Kind::kList && shape.count(value) != 0 && byte() < 160) {
    auto* first = static_cast<char*>(const_cast<void*>(shape.elements(value)));
    changePart(*shape.element, first + below(shape.count(value)) * shape.element->size);
  } else if (shape.kind == Shape::Kind::kText && byte() < 160) {
    *static_cast<std::string*>(value) = edit(*static_cast<std::string*>(value));
  } else {
    fill(shape, value);
  }
}

std::string Input::edit(std::string bytes) {
  for (size_t edits = below(6); edits > 0; --edits) {
    const size_t low = byte();
    const size_t at = (low + 256 * byte()) % (bytes.size() + 1);
    const uint8_t how = byte();
    const size_t length = 1 + how / 4 % 16;
    if (how % 4 == 0) bytes.replace(at, 1, take(1));
    if (how % 4 == 1) bytes.replace(at, length, take(length));
    if (how % 4 == 2) bytes.insert(at, take(length));
    if (how % 4 == 3) bytes.erase(at, how < 192 ? length : SIZE_MAX);
  }
  return bytes;
}

std::string Input::editShaped(const Shape& shape, void* value, const std::string& record) {
  const uint8_t how = byte();
  if (how >= 208) return edit(record);
  if (!decodeShaped(shape, Bytes::copyOf(record), value)) {
    fill(shape, value);
  } else if (how != 0) {
    changePart(shape, value);
  }
  return encodeShaped(shape, value).toString();
}

}  // namespace abacus::fuzz
