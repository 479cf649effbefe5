#include "tests/fs/volume_rig.h"
#include "tests/support/hex.h"

namespace abacus {
namespace {

TEST_CASE("a call in a frame of format 1 is answered in one", "[compat]") {
  testing::VolumeRig rig(1);
  sim::World& world = rig.world;
  const std::unique_ptr<Stream> stream =
      world.run(world.machine("old").network.connect(world.machine("s1").address())).take();
  // Call number 7, to session.locate.
  world
      .run(stream->write(Bytes::copyOf(fromHex("010100000700000007000000e5ef094e"
                                               "10010ffcffffff"))))
      .take();
  world.runFor(100ms);
  std::string frame(1024, '\0');
  frame.resize(*world.run(stream->read(frame)));
  REQUIRE(frame.size() > 16);
  CHECK(hexadecimal(frame.substr(0, 4)) == "01030000");
  CHECK(frame.substr(4, 4) == std::string{static_cast<char>(frame.size() - 16), 0, 0, 0});
  CHECK(hexadecimal(frame.substr(8, 4)) == "07000000");
  CHECK(decodeRecord<catalog::Located>(frame.substr(16))->manages);
}

}  // namespace
}  // namespace abacus
