#include "rpc/wire/codec.h"

#include <capnp/any.h>
#include <capnp/message.h>
#include <capnp/serialize-packed.h>
#include <kj/debug.h>
#include <kj/io.h>

#include <algorithm>
#include <array>
#include <bit>
#include <cstring>

namespace abacus {
namespace {

static_assert(std::endian::native == std::endian::little, "scalars are copied as they lie");

using Kind = Shape::Kind;
constexpr size_t kWordBytes = sizeof(capnp::word);
constexpr size_t kScratchWords = 128;
// What decoding may allocate for lists, so that a small message cannot claim a huge one.
constexpr size_t kMaxDecodedBytes = 4 * kMaxMessageBytes;

// Where a Chain's bytes are, counted from the end of the message.
struct BulkPlace {
  uint32_t offset;
  uint32_t size;
};

size_t inlineSize(const Shape& shape) {
  if (shape.kind == Kind::kBulk) return sizeof(BulkPlace);
  return shape.kind == Kind::kBool || shape.kind == Kind::kScalar ? shape.size : 0;
}

// Anything but a struct is encoded as a struct with that one field.
uint16_t dataWordsOf(const Shape& shape) {
  if (shape.kind == Kind::kStruct) return shape.dataWords;
  return inlineSize(shape) != 0 ? 1 : 0;
}

uint16_t pointersOf(const Shape& shape) {
  if (shape.kind == Kind::kStruct) return shape.pointers;
  return inlineSize(shape) != 0 ? 0 : 1;
}

capnp::Data::Reader asData(const void* start, size_t size) {
  return {static_cast<const kj::byte*>(start), size};
}

class Writer {
 public:
  void writeStruct(const Shape& shape, const char* value, capnp::AnyStruct::Builder target) {
    if (shape.kind != Kind::kStruct) return writeField(shape, 0, value, target);
    for (const auto& field : shape.fields) {
      writeField(*field.shape, field.slot, value + field.offset, target);
    }
  }

  Chain bulk;

 private:
  void writeField(const Shape& shape, size_t slot, const char* value,
                  capnp::AnyStruct::Builder& target) {
    if (shape.kind == Kind::kBulk) {
      const auto& chain = *reinterpret_cast<const Chain*>(value);
      const BulkPlace place{static_cast<uint32_t>(bulk.size()),
                            static_cast<uint32_t>(chain.size())};
      std::memcpy(target.getDataSection().begin() + slot, &place, sizeof place);
      bulk.append(chain);
    } else if (inlineSize(shape) != 0) {
      std::memcpy(target.getDataSection().begin() + slot, value, shape.size);
    } else {
      writePointer(shape, value, target.getPointerSection()[slot]);
    }
  }

  void writePointer(const Shape& shape, const char* value, capnp::AnyPointer::Builder target) {
    if (shape.kind == Kind::kStruct) {
      return writeStruct(shape, value, target.initAsAnyStruct(shape.dataWords, shape.pointers));
    }
    if (shape.kind == Kind::kText) {
      const auto& text = *reinterpret_cast<const std::string*>(value);
      if (!text.empty()) target.setAs<capnp::Data>(asData(text.data(), text.size()));
      return;
    }
    const size_t count = shape.count(value);
    if (count == 0) return;
    const Shape& element = *shape.element;
    const auto* first = static_cast<const char*>(shape.elements(value));
    if (element.kind == Kind::kScalar) {
      return target.setAs<capnp::Data>(asData(first, count * element.size));
    }
    auto list = target.initAsListOfAnyStruct(dataWordsOf(element), pointersOf(element), count);
    for (size_t i = 0; i < count; ++i) writeStruct(element, first + i * element.size, list[i]);
  }
};

// Throws kj::Exception on malformed input, as the Cap'n Proto readers under it do.
class Reader {
 public:
  void readStruct(const Shape& shape, capnp::AnyStruct::Reader source, char* value) {
    if (shape.kind != Kind::kStruct) return readField(shape, 0, source, value);
    for (const auto& field : shape.fields) {
      readField(*field.shape, field.slot, source, value + field.offset);
    }
  }

  size_t allocated() const { return allocated_; }

  Bytes bulk;

 private:
  void readField(const Shape& shape, size_t slot, capnp::AnyStruct::Reader& source, char* value) {
    const size_t size = inlineSize(shape);
    if (size == 0) {
      const auto pointers = source.getPointerSection();
      const bool present = slot < pointers.size();
      return readPointer(shape, present ? pointers[slot] : capnp::AnyPointer::Reader(), value);
    }
    uint64_t word = 0;
    const auto data = source.getDataSection();
    if (slot + size <= data.size()) std::memcpy(&word, data.begin() + slot, size);
    if (shape.kind == Kind::kBulk) {
      const auto place = std::bit_cast<BulkPlace>(word);
      KJ_REQUIRE(uint64_t{place.offset} + place.size <= bulk.size(), "data is cut short");
      *reinterpret_cast<Chain*>(value) = bulk.slice(place.offset, place.size);
      return;
    }
    if (shape.kind == Kind::kBool) word &= 1;
    KJ_REQUIRE(word <= shape.most, "an enum has no such value");
    std::memcpy(value, &word, size);
  }

  void readPointer(const Shape& shape, capnp::AnyPointer::Reader source, char* value) {
    if (shape.kind == Kind::kStruct) {
      return readStruct(shape, source.getAs<capnp::AnyStruct>(), value);
    }
    if (shape.kind == Kind::kText) {
      const auto text = source.getAs<capnp::Data>().asChars();
      allocated_ += text.size();
      reinterpret_cast<std::string*>(value)->assign(text.begin(), text.end());
      return;
    }
    if (source.isNull()) return;
    const Shape& element = *shape.element;
    if (element.kind == Kind::kScalar) {
      const auto data = source.getAs<capnp::Data>();
      KJ_REQUIRE(data.size() % element.size == 0, "a list ends inside an element");
      if (data.size() == 0) return;
      if (element.most < UINT8_MAX) {
        KJ_REQUIRE(*std::max_element(data.begin(), data.end()) <= element.most,
                   "an enum has no such value");
      }
      std::memcpy(resize(shape, value, data.size() / element.size), data.begin(), data.size());
      return;
    }
    const auto list = source.getAs<capnp::AnyList>().as<capnp::List<capnp::AnyStruct>>();
    if (list.size() == 0) return;
    char* first = resize(shape, value, list.size());
    for (size_t i = 0; i < list.size(); ++i) readStruct(element, list[i], first + i * element.size);
  }

  char* resize(const Shape& shape, char* list, size_t count) {
    allocated_ += count * shape.element->size;
    KJ_REQUIRE(allocated_ <= kMaxDecodedBytes, "a list is too long");
    void* first = shape.resize(list, count);
    KJ_REQUIRE(first != nullptr, "a list has an impossible length");
    return static_cast<char*>(first);
  }

  size_t allocated_ = 0;
};

}  // namespace

Chain encodeShaped(const Shape& shape, const void* value) {
  std::array<capnp::word, kScratchWords> scratch{};
  capnp::MallocMessageBuilder message(kj::arrayPtr(scratch.data(), scratch.size()));
  auto root = message.getRoot<capnp::AnyPointer>();
  Writer writer;
  writer.writeStruct(shape, static_cast<const char*>(value),
                     root.initAsAnyStruct(dataWordsOf(shape), pointersOf(shape)));

  // Packing adds at most two bytes to a word, and wants room for one more at the end.
  Bytes packed = Bytes::allocate((capnp::computeSerializedSizeInWords(message) + 2) * 10);
  kj::ArrayOutputStream output({reinterpret_cast<kj::byte*>(packed.writable()), packed.size()});
  capnp::writePackedMessage(output, message);
  Chain encoded(packed.slice(0, output.getArray().size()));
  encoded.append(writer.bulk);
  return encoded;
}

Result<size_t> decodeShaped(const Shape& shape, const Bytes& input, void* value) {
  try {
    kj::ArrayInputStream stream(asData(input.data(), input.size()));
    std::array<capnp::word, kScratchWords> scratch;
    capnp::ReaderOptions limits;
    limits.traversalLimitInWords = kMaxMessageBytes / kWordBytes;
    limits.nestingLimit = kMaxNesting;
    capnp::PackedMessageReader message(stream, limits, {scratch.data(), scratch.size()});
    // Segments are unpacked on demand, and the bulk starts after the last.
    for (unsigned id = 1; message.getSegment(id).begin() != nullptr;) ++id;
    Reader reader;
    reader.bulk = input.slice(input.size() - stream.tryGetReadBuffer().size());
    reader.readStruct(shape, message.getRoot<capnp::AnyStruct>(), static_cast<char*>(value));
    return reader.allocated();
  } catch (const kj::Exception& problem) {
    return Error{EBADMSG, std::string("malformed message: ") + problem.getDescription().cStr()};
  }
}

size_t weighShaped(const Shape& shape, const void* value) {
  size_t total = 0;
  switch (shape.kind) {
    case Kind::kBool:
    case Kind::kScalar:
      return (shape.size + 1) / 2;  // packing drops the zero bytes
    case Kind::kText:
      return 4 + static_cast<const std::string*>(value)->size();
    case Kind::kBulk:
      return 4 + static_cast<const Chain*>(value)->size();
    case Kind::kList:
      for (size_t i = 0, count = shape.count(value); i < count; ++i) {
        const auto* first = static_cast<const char*>(shape.elements(value));
        total += weighShaped(*shape.element, first + i * shape.element->size);
      }
      return total;
    case Kind::kStruct:
      for (const auto& field : shape.fields) {
        total += weighShaped(*field.shape, static_cast<const char*>(value) + field.offset);
      }
  }
  return 4 + total;
}

}  // namespace abacus
