#include "tests/sim/liar.h"

#include "tests/sim/history.h"
#include "volume/protocol/copies.h"

namespace abacus::sim {

Liar::Liar(Machine& machine, Client& client) : machine_(machine), endpoint_(machine.environment()) {
  endpoint_.serve<nearby::Hello, nearby::Ask, nearby::Get>(Role::kClient, *this);
  tasks_.spawn(keepMeeting(client, endpoint_.listen(machine.address()).take()));
}

Task<> Liar::keepMeeting(Client& client, std::string address) {
  const sharers::Meet request{std::move(address)};
  for (;;) {
    co_await client.node().session.untilValid();
    (void)co_await client.node().session.call(request);
    co_await machine_.sleep(5s);
  }
}

Status Liar::handle(const Caller& /*caller*/, const nearby::Hello& /*request*/) { return Done{}; }

Result<nearby::StockReply> Liar::handle(const Caller& /*caller*/,
                                        const nearby::Ask& /*request*/) const {
  return nearby::StockReply{lie == Lie::kSoon ? nearby::Stock::kFetching : nearby::Stock::kHeld};
}

Answer<nearby::Get> Liar::handle(Caller /*caller*/, nearby::Get request) {
  ++gets;
  const Range range = request.piece.range;
  switch (lie) {
    case Lie::kNoise:
      co_return nearby::Given{History::bytesOf(UINT32_MAX, 0, range.length / History::kCellBytes)};
    case Lie::kZeros:
      co_return nearby::Given{};
    case Lie::kTooMuch:
      co_return nearby::Given{Chain::zeros(range.length + 1)};
    case Lie::kNothing:
      co_return Error{ENOENT};
    case Lie::kSilence:
      co_await machine_.sleep(1min);
      break;
    case Lie::kSoon:
      co_await machine_.sleep(100ms);
      break;
  }
  co_return Error{EAGAIN};
}

}  // namespace abacus::sim
