#include "objects/cache/read_ahead.h"
#include "objects/filter/checkpoints.h"
#include "objects/filter/copy.h"
#include "objects/filter/filter.h"
#include "tests/fuzz/rig.h"
#include "tests/fuzz/targets.h"

namespace abacus::fuzz {
namespace {

constexpr int kMostSteps = 12;

template <typename... Requests>
std::vector<Endpoint::Offer> offersOf() {
  return {{Requests::kName, {}, &shapeOf<Requests>, &newValue<Requests>}...};
}

std::vector<Endpoint::Offer> offeredBy(const std::string& kind) {
  using namespace directory;
  if (kind == "filter") return offersOf<filter::Next>();
  if (kind == "copy") return offersOf<copy::Copy>();
  if (kind == "directory") {
    return offersOf<Lookup, Stat, List, Create, directory::Link, Remove, Rename, SetAttributes,
                    SetXattr>();
  }
  if (kind == "raid" || kind == "zstd") {
    return offersOf<content::Read, content::ReadExtents, content::Write, content::Zero,
                    content::FindData>();
  }
  return offersOf<file::Read, file::Write, file::Resize, file::Allocate, file::Seek, file::Sync,
                  file::Stat>();
}

Chain requestFor(const Endpoint::Offer& offer, Input& input) {
  const std::shared_ptr<void> request = offer.newRequest();
  input.fill(offer.request(), request.get());
  const Chain encoded = encodeShaped(offer.request(), request.get());
  return input.byte() < 240 ? encoded : Bytes::copyOf(input.edit(encoded.toString()));
}

std::string frameFor(const Endpoint::Offer& offer, Input& input) {
  const std::string body = requestFor(offer, input).toString();
  const std::array<uint32_t, 4> header{kWireVersion | (input.byte() + 1U) % 6 << 8,
                                       static_cast<uint32_t>(body.size()), input.byte(),
                                       static_cast<uint32_t>(methodId(offer.name))};
  return input.edit(std::string(reinterpret_cast<const char*>(&header), sizeof header) + body);
}

std::string stateFor(const std::string& kind, bool lowestFilter, Input& input) {
  if (kind != "filter") return input.editRecord<cache::ReadAhead>(encodeRecord(cache::ReadAhead{}));
  filter::FilterState state{{}, input.make<filter::Spec>()};
  if (lowestFilter) state.inode = input.make<InodeId>();
  state.mark.transform = state.spec.name == "grep"
                             ? input.editRecord<cache::ReadAhead>(encodeRecord(cache::ReadAhead{}))
                             : input.editRecord<filter::DigestState>(
                                   encodeRecord(filter::DigestState{std::vector(8, 1U)}));
  return input.editRecord<filter::FilterState>(encodeRecord(state));
}

std::vector<ObjectImage> stackFrom(Input& input) {
  static const std::vector<std::string> kUsual{
      "cache raid",        "directory",       "raid",
      "zstd raid",         "cache zstd raid", "file raid",
      "filter cache raid", "copy cache raid", "filter filter cache zstd raid"};
  static const std::vector<std::string> kKinds =
      split("cache file zstd raid directory filter copy unknown", ' ');
  std::vector<std::string> kinds = split(input.among(kUsual), ' ');
  for (int i = 0; i < kMostSteps && input.byte() >= 208; ++i) {
    const size_t level = input.below(kinds.size() + 1);
    if (level < kinds.size() && input.below(2) != 0) {
      kinds.erase(kinds.begin() + level);
    } else {
      kinds.insert(kinds.begin() + level, input.among(kKinds));
    }
  }
  std::vector<ObjectImage> objects;
  for (size_t i = 0; i < kinds.size(); ++i) {
    const bool lowest = i + 1 == kinds.size() || kinds[i + 1] != kinds[i];
    objects.push_back({kinds[i], stateFor(kinds[i], lowest, input)});
  }
  return objects;
}

}  // namespace

void rpc(std::string_view bytes) {
  Input input(bytes);
  Rig rig(input);
  Peer peer(rig, input);
  const std::vector<Endpoint::Offer> offers = rig.cluster.server("s1").offered();
  const auto raw = rig.world.run(peer.machine.network.connect("s1:7400")).take();
  for (int step = 0; step < kMostSteps && !input.empty(); ++step) {
    const uint8_t action = input.byte();
    const Endpoint::Offer& offer = input.among(offers);
    if (action < 216) {
      (void)peer.call(action < 160 ? 0 : action % 3, methodId(offer.name),
                      requestFor(offer, input));
    } else if (action < 248) {
      const std::string frame = action < 240 ? frameFor(offer, input) : input.take(input.byte());
      (void)rig.world.run(raw->write(Bytes::copyOf(frame)));
      rig.world.runFor(10ms);
    } else {
      rig.world.runFor(2s);
    }
  }
  peer.finish();
}

void checkpoints(std::string_view bytes) {
  Input input(bytes);
  Rig rig(input);
  Peer peer(rig, input);
  input.know<filter::Spec>(
      {{"grep", {"line"}}, {"sha256"}, {"grep", {"-nvE", "^(a|y+)$"}}, {"grep", {"-cl", "a"}}});
  std::vector<ObjectImage> objects = stackFrom(input);
  const std::vector<Endpoint::Offer> offers = offeredBy(objects.empty() ? "" : objects[0].kind);
  // The second stay starts from the checkpoints that the first ended with.
  for (const size_t host : {1, 0}) {
    const GuestId guest{peer.session, Epoch{2 - host}};
    (void)peer.call(host, hosting::Adopt{guest, rig.hosts[host], objects, {.gain = 1}});
    for (int step = 0; step < kMostSteps / 2 && !input.empty() && input.byte() < 224; ++step) {
      const Endpoint::Offer& offer = input.among(offers);
      (void)peer.call(host, hosting::Invoke{guest, methodId(offer.name), true, true, 1,
                                            requestFor(offer, input)});
    }
    const Result<Bytes> released = peer.call(host, hosting::Release{guest});
    if (released) objects = decode<hosting::Release::Reply>(*released).take();
  }
  peer.finish();
}

}  // namespace abacus::fuzz
