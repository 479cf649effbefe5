#include "rpc/wire/codec.h"

#include "rpc/task/environment.h"
#include "tests/rpc/messages.h"
#include "tests/support/catch.h"

namespace abacus {
namespace {

using namespace messages;

Later fullSample() {
  Later value{7, std::string("a\0b", 3), true, Colour::kBlue, {1, UINT64_MAX}, {"", "x"}};
  value.maybe = Part{"only", Bytes::copyOf("first")};
  value.perhaps = 0;
  for (int i = 0; i < 500; ++i) value.parts.push_back({"part", Bytes::copyOf(std::to_string(i))});
  return value;
}

TEST_CASE("an enum that is past its last value makes a message malformed") {
  CHECK(decodeRecord<Colour>(encodeRecord(uint8_t{1})).ok());
  CHECK(decodeRecord<Colour>(encodeRecord(uint8_t{2})).code() == EBADMSG);
  CHECK(decodeRecord<std::vector<Colour>>(encodeRecord(std::vector<uint8_t>{0, 2})).code() ==
        EBADMSG);
}

TEST_CASE("every kind of field comes back as it was encoded") {
  const Later back = decode<Later>(encode(fullSample()).flatten()).take();
  CHECK(back.number == 7);
  CHECK(back.text == std::string("a\0b", 3));
  CHECK(back.flag);
  CHECK(back.colour == Colour::kBlue);
  CHECK(back.numbers == std::vector<uint64_t>{1, UINT64_MAX});
  CHECK(back.names == std::vector<std::string>{"", "x"});
  CHECK(back.maybe->data.toString() == "first");
  CHECK(back.perhaps == 0);
  REQUIRE(back.parts.size() == 500);
  CHECK(back.parts[499].data.toString() == "499");
}

TEST_CASE("fields added at the end are ignored by old readers and empty for old writers") {
  CHECK(decode<Earlier>(encode(fullSample()).flatten())->number == 7);
  const Later back = decode<Later>(encode(Earlier{3, "old"}).flatten()).take();
  CHECK(back.text == "old");
  CHECK(!back.maybe);
  CHECK(back.parts.empty());
}

TEST_CASE("the encoding of a record is pinned") {
  CHECK(encodeRecord(Earlier{3, "old"}) == "\x10\x04\x50\x01\x01\x01\x03\x11\x01\x1a\x07old");
}

TEST_CASE("decoding shares a Chain's bytes with the input") {
  const Bytes input = encode(Part{"p", Chain::zeros(1000)}).flatten();
  CHECK(decode<Part>(input)->data.pieces().at(0).data() == input.data() + input.size() - 1000);
}

TEST_CASE("input that is cut short or damaged gives EBADMSG or a value, never a crash") {
  const std::string whole = encodeRecord(fullSample());
  SeededRandom random(1);
  for (int round = 0; round < 300; ++round) {
    CHECK(decodeRecord<Later>(whole.substr(0, random.below(whole.size()))).code() == EBADMSG);
    std::string damaged = whole;
    damaged[random.below(200)] = static_cast<char>(random.next());
    const int code = decodeRecord<Later>(damaged).code();
    CHECK((code == 0 || code == EBADMSG));
  }
}

}  // namespace
}  // namespace abacus
