#include "rpc/wire/pipe.h"

#include <algorithm>
#include <array>
#include <deque>

#include "rpc/task/wait.h"

namespace abacus {
namespace {

struct Pipe {
  Identity identity;
  std::array<std::deque<Bytes>, 2> inbox;
  std::array<WaitList, 2> changed;
  bool closed = false;
};

class PipeEnd final : public Stream {
 public:
  PipeEnd(std::shared_ptr<Pipe> pipe, size_t side) : pipe_(std::move(pipe)), side_(side) {}
  ~PipeEnd() override {
    pipe_->closed = true;
    for (auto& list : pipe_->changed) list.wakeAll();
  }

  const Identity& peer() const override { return pipe_->identity; }

  Task<Result<size_t>> read(std::span<char> buffer) override {
    auto& inbox = pipe_->inbox[side_];
    while (inbox.empty()) {
      if (pipe_->closed) co_return size_t{0};
      co_await pipe_->changed[side_].wait();
    }
    const size_t count = std::min(buffer.size(), inbox.front().size());
    std::copy_n(inbox.front().data(), count, buffer.data());
    inbox.front() = inbox.front().slice(count);
    if (inbox.front().empty()) inbox.pop_front();
    if (inbox.empty()) pipe_->changed[side_].wakeAll();
    co_return count;
  }

  Task<Status> write(Chain data) override {
    auto& inbox = pipe_->inbox[1 - side_];
    while (!inbox.empty() && !pipe_->closed) co_await pipe_->changed[1 - side_].wait();
    if (pipe_->closed) co_return Error{EPIPE};
    inbox.assign(data.pieces().begin(), data.pieces().end());
    pipe_->changed[1 - side_].wakeAll();
    co_return Done{};
  }

 private:
  std::shared_ptr<Pipe> pipe_;
  size_t side_;
};

}  // namespace

std::pair<std::unique_ptr<Stream>, std::unique_ptr<Stream>> makePipe(const Identity& identity) {
  const auto pipe = std::make_shared<Pipe>();
  pipe->identity = identity;
  return {std::make_unique<PipeEnd>(pipe, 0), std::make_unique<PipeEnd>(pipe, 1)};
}

}  // namespace abacus
