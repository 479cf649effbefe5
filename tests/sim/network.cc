#include "tests/sim/network.h"

#include <array>
#include <deque>

#include "rpc/task/text.h"

namespace abacus::sim {
namespace {

constexpr size_t kPacketBytes = 64 * kKiB;
// How far a writer may run ahead of the wire.
constexpr Duration kSendBuffer = 2ms;

// An empty one ends the stream.
struct Packet {
  Instant due;
  Bytes data;
};

struct Side {
  SimNetwork* network = nullptr;
  uint64_t plug = 0;
  std::deque<Packet> inbox;
  WaitList arrived;
};

Duration timeToSend(size_t bytes, const SimNetwork& network) {
  return Duration(static_cast<int64_t>(static_cast<double>(bytes) * 1e9 / network.bytesPerSecond));
}

}  // namespace

class SimStream final : public Stream {
 public:
  SimStream(std::shared_ptr<std::array<Side, 2>> sides, size_t side)
      : sides_(std::move(sides)),
        near_((*sides_)[side]),
        far_((*sides_)[1 - side]),
        fabric_(near_.network->fabric_),
        peer_(far_.network->credential) {
    near_.plug = near_.network->plug_;
  }
  ~SimStream() override { send({}); }

  const Identity& peer() const override { return peer_; }

  Task<Result<size_t>> read(std::span<char> buffer) override {
    for (;;) {
      if (near_.inbox.empty() || unplugged()) {
        co_await near_.arrived.wait();
      } else if (near_.inbox.front().due > fabric_.clock_.now()) {
        co_await Waiter(nullptr, &fabric_.clock_, near_.inbox.front().due);
      } else if (fabric_.parted(*near_.network, *far_.network)) {
        co_await fabric_.healed_.wait();
      } else {
        break;
      }
    }
    Bytes& data = near_.inbox.front().data;
    const size_t count = std::min(buffer.size(), data.size());
    std::copy_n(data.data(), count, buffer.data());
    data = data.slice(count);
    if (count != 0 && data.empty()) near_.inbox.pop_front();
    co_return count;
  }

  Task<Status> write(Chain data) override {
    const Bytes whole = data.flatten();
    for (size_t at = 0; at < whole.size(); at += kPacketBytes) {
      const Instant roomAt = send(whole.slice(at, kPacketBytes)) - kSendBuffer;
      if (roomAt > fabric_.clock_.now()) co_await Waiter(nullptr, &fabric_.clock_, roomAt);
    }
    co_return Done{};
  }

 private:
  bool unplugged() const { return near_.plug != near_.network->plug_; }

  // Returns when the packet will have crossed both machines' links.
  Instant send(Bytes data) {
    const Instant now = fabric_.clock_.now();
    if (unplugged()) return now;
    SimNetwork& from = *near_.network;
    SimNetwork& to = *far_.network;
    from.sentBytes += data.size();
    to.receivedBytes += data.size();
    from.sendingUntil_ = std::max(from.sendingUntil_, now) + timeToSend(data.size(), from);
    to.receivingUntil_ = std::max(to.receivingUntil_, now) + timeToSend(data.size(), to);
    const Instant crossed = std::max(from.sendingUntil_, to.receivingUntil_);
    const Duration wobble(fabric_.random_.below((from.jitter + to.jitter).count() + 1));
    const Instant due = crossed + from.latency + to.latency + wobble;
    fabric_.fingerprint_ =
        SeededRandom(fabric_.fingerprint_ + data.size() + due.time_since_epoch().count()).next();
    far_.inbox.push_back({due, std::move(data)});
    far_.arrived.wakeAll();
    return crossed;
  }

  std::shared_ptr<std::array<Side, 2>> sides_;
  Side& near_;
  Side& far_;
  Fabric& fabric_;
  Identity peer_;
};

class SimListener final : public Listener {
 public:
  SimListener(Fabric& fabric, SimNetwork& owner, std::string address)
      : network(owner), fabric_(fabric), address_(std::move(address)) {
    fabric_.listeners_[address_] = this;
  }
  ~SimListener() override { fabric_.listeners_.erase(address_); }

  const std::string& address() const override { return address_; }

  Task<std::unique_ptr<Stream>> accept() override {
    while (backlog_.empty()) co_await arrived_.wait();
    std::unique_ptr<Stream> stream = std::move(backlog_.front());
    backlog_.pop_front();
    co_return std::move(stream);
  }

  std::unique_ptr<Stream> admit(SimNetwork& caller) {
    const auto sides = std::make_shared<std::array<Side, 2>>();
    (*sides)[0].network = &caller;
    (*sides)[1].network = &network;
    backlog_.push_back(std::make_unique<SimStream>(sides, 1));
    arrived_.wakeAll();
    return std::make_unique<SimStream>(sides, 0);
  }

  SimNetwork& network;

 private:
  Fabric& fabric_;
  std::string address_;
  std::deque<std::unique_ptr<Stream>> backlog_;
  WaitList arrived_;
};

void Fabric::partition(const std::string& host, const std::string& other) {
  cuts_.emplace(host, other);
  cuts_.emplace(other, host);
}

void Fabric::heal() {
  cuts_.clear();
  healed_.wakeAll();
}

void Fabric::setSuspended(SimNetwork& network, bool suspended) {
  network.suspended_ = suspended;
  healed_.wakeAll();
}

bool Fabric::parted(const SimNetwork& one, const SimNetwork& other) const {
  if (one.suspended_ || other.suspended_) return true;
  if (cuts_.empty() || &one == &other) return false;
  return cuts_.contains({one.host(), other.host()}) || cuts_.contains({one.host(), ""}) ||
         cuts_.contains({other.host(), ""});
}

Task<Result<std::unique_ptr<Stream>>> SimNetwork::connect(std::string address) {
  co_await fabric_.clock_.sleep(4 * latency);
  for (;;) {
    const auto found = fabric_.listeners_.find(address);
    if (found == fabric_.listeners_.end()) {
      co_return Error{ECONNREFUSED, concat("cannot reach ", address, ": nothing listens there")};
    }
    if (!fabric_.parted(*this, found->second->network)) co_return found->second->admit(*this);
    co_await fabric_.healed_.wait();
  }
}

Result<std::unique_ptr<Listener>> SimNetwork::listen(const std::string& address) {
  const std::string bound = address == host_ + ":0" ? concat(host_, ':', ++lastPort_) : address;
  if (!bound.starts_with(host_ + ':')) {
    return Error{EADDRNOTAVAIL, concat(address, " is not an address of this machine")};
  }
  if (fabric_.listeners_.contains(bound)) return Error{EADDRINUSE, concat(address, " is in use")};
  return std::unique_ptr<Listener>(std::make_unique<SimListener>(fabric_, *this, bound));
}

}  // namespace abacus::sim
