#include "tests/compat/samples.h"

#include <capnp/any.h>
#include <capnp/serialize-packed.h>

#include <filesystem>
#include <fstream>
#include <map>

#include "rpc/task/text.h"
#include "tests/support/catch.h"
#include "tests/support/hex.h"

namespace abacus {
namespace {

// Whether `today` is the same message as `released`, apart from fields that were added since.
bool extends(capnp::AnyStruct::Reader today, capnp::AnyStruct::Reader released);

bool extends(capnp::AnyPointer::Reader today, capnp::AnyPointer::Reader released) {
  if (today.getPointerType() != released.getPointerType()) return false;
  if (released.isStruct()) {
    return extends(today.getAs<capnp::AnyStruct>(), released.getAs<capnp::AnyStruct>());
  }
  if (released.isNull() ||
      released.getAs<capnp::AnyList>().getElementSize() != capnp::ElementSize::INLINE_COMPOSITE) {
    return today == released;
  }
  const auto ours = today.getAs<capnp::AnyList>().as<capnp::List<capnp::AnyStruct>>();
  const auto theirs = released.getAs<capnp::AnyList>().as<capnp::List<capnp::AnyStruct>>();
  bool same = ours.size() == theirs.size();
  for (size_t i = 0; same && i < theirs.size(); ++i) same = extends(ours[i], theirs[i]);
  return same;
}

bool extends(capnp::AnyStruct::Reader today, capnp::AnyStruct::Reader released) {
  const auto ours = today.getPointerSection();
  const auto theirs = released.getPointerSection();
  const auto data = released.getDataSection();
  bool same = ours.size() >= theirs.size() && today.getDataSection().size() >= data.size() &&
              today.getDataSection().slice(0, data.size()) == data;
  for (size_t i = 0; same && i < theirs.size(); ++i) same = extends(ours[i], theirs[i]);
  return same;
}

struct Unpacked {
  explicit Unpacked(const std::string& bytes)
      : stream({reinterpret_cast<const kj::byte*>(bytes.data()), bytes.size()}), message(stream) {}

  capnp::AnyStruct::Reader root() { return message.getRoot<capnp::AnyStruct>(); }

  kj::ArrayInputStream stream;
  capnp::PackedMessageReader message;
};

void checkSample(const Schema& schema, const std::string& released) {
  const std::shared_ptr<void> value = schema.make();
  REQUIRE(decodeShaped(schema.shape(), Bytes::copyOf(released), value.get()).ok());
  const std::string today = encodeShaped(schema.shape(), value.get()).toString();
  Unpacked ours(today);
  Unpacked theirs(released);
  if (ours.root().totalSize().wordCount == theirs.root().totalSize().wordCount) {
    CHECK(hexadecimal(today) == hexadecimal(released));
  } else {
    CHECK(extends(ours.root(), theirs.root()));
  }
}

TEST_CASE("each record and message of a release is read, and written again as it was", "[compat]") {
  std::map<std::string, Schema> schemas;
  for (const Schema& schema : allSchemas()) schemas.emplace(schema.name, schema);
  // A sample goes by the file that its schema was in at the time.
  schemas.emplace("fs/client/view.capnp:ViewDefinition",
                  schemas.at("objects/filter/view_definition.capnp:ViewDefinition"));
  size_t samples = 0;
  for (const auto& release : std::filesystem::directory_iterator(ABACUS_COMPAT "/recorded")) {
    std::ifstream lines(release.path() / "samples.txt");
    REQUIRE(lines.is_open());
    for (std::string name, digits; lines >> name >> digits; ++samples) {
      INFO(name << " of " << release.path().filename());
      REQUIRE(schemas.contains(name));
      checkSample(schemas.at(name), fromHex(digits));
    }
  }
  CHECK(samples > 150);
}

// Hidden, since only tests/compat/record runs it.
TEST_CASE("a sample of each record and message is written to $ABACUS_SAMPLES", "[.][record]") {
  const char* path = std::getenv("ABACUS_SAMPLES");
  REQUIRE(path != nullptr);
  std::ofstream lines(path);
  for (const Schema& schema : allSchemas()) {
    const std::shared_ptr<void> value = schema.make();
    uint64_t count = 0;
    fillSample(schema.shape(), value.get(), count);
    lines << schema.name << ' ' << hexadecimal(encodeShaped(schema.shape(), value.get()).toString())
          << '\n';
  }
  CHECK(lines.flush().good());
}

}  // namespace
}  // namespace abacus
