#include "objects/filter/filter.h"

#include "objects/cache/protocol.h"
#include "objects/filter/transform.h"
#include "rpc/text.h"
#include "runtime/handle.h"

namespace abacus::filter {
namespace {

constexpr uint64_t kReadBytes = 512 * kKiB;
// One call ends at either of these, so that the stack can move and the caller sees progress.
constexpr size_t kOutputBytes = kMiB;
constexpr Duration kCallTime = 40ms;

struct State {
  InodeId inode{};
  Spec spec;
  // The first byte that the transform has not consumed, and its checkpoint there.
  uint64_t position = 0;
  std::string transform;
  // Of the output from that point, how much has already been handed over.
  uint64_t delivered = 0;
  bool finished = false;
};

class Filter final : public MobileObject {
 public:
  Filter(Clock& clock, Handle& below, State state, std::unique_ptr<Transform> transform)
      : clock_(clock),
        below_(below),
        state_(std::move(state)),
        transform_(std::move(transform)),
        position_(state_.position),
        finished_(state_.finished) {}

  std::string checkpoint() const override { return encodeRecord(state_); }
  uint64_t memoryBytes() const override { return sizeof *this + input_.size() + output_.size(); }

  Answer<Next> handle(Next /*request*/) {
    const Instant deadline = clock_.now() + kCallTime;
    // After a move in the middle of a long output, this makes again the part already handed over.
    while (!finished_ && output_.size() < state_.delivered + kOutputBytes) {
      CO_TRY(co_await step());
      if (clock_.now() >= deadline && output_.size() >= state_.delivered) break;
    }
    const size_t from = std::min<size_t>(state_.delivered, output_.size());
    Output reply{Bytes::copyOf(std::string_view(output_).substr(from, 2 * kOutputBytes))};
    state_.delivered = from + reply.data.size();
    if (state_.delivered == output_.size()) {
      state_ = {state_.inode, state_.spec, position_, transform_->checkpoint(), 0, finished_};
      output_ = {};
    }
    reply.records = transform_->records();
    reply.position = state_.position;
    reply.finished = state_.finished;
    co_return reply;
  }

 private:
  Task<Status> step() {
    const file::Read read{state_.inode, {position_ + input_.size(), kReadBytes}};
    const Chain data = CO_TRY(co_await below_.call(read));
    const bool last = data.size() < kReadBytes;
    for (const Bytes& piece : data.pieces()) input_ += piece.view();
    // Offering a long record again for every small addition would take quadratic time.
    if (!last && input_.size() < 2 * refused_ && input_.size() <= kMaxRecordBytes) co_return Done{};

    const size_t used = CO_TRY(transform_->process(input_, last, output_));
    input_.erase(0, used);
    position_ += used;
    refused_ = input_.size();
    finished_ = last || transform_->done();
    if (!finished_ && input_.size() > kMaxRecordBytes) {
      co_return Error{
          EOVERFLOW, concat("a line is longer than the limit of ", kMaxRecordBytes / kMiB, " MiB")};
    }
    co_await yield();
    co_return Done{};
  }

  Clock& clock_;
  Handle& below_;
  // As of the last time that all output had been handed over.
  State state_;
  std::unique_ptr<Transform> transform_;
  uint64_t position_;
  bool finished_;
  std::string input_;
  size_t refused_ = 0;
  std::string output_;
};

}  // namespace

ObjectType objectType(Clock& clock) {
  const auto restore = [&clock](const std::string& checkpoint,
                                Handle& below) -> Result<std::unique_ptr<MobileObject>> {
    State state = TRY(decodeRecord<State>(checkpoint));
    auto transform = TRY(makeTransform(state.spec, state.transform));
    return std::unique_ptr<MobileObject>(
        std::make_unique<Filter>(clock, below, std::move(state), std::move(transform)));
  };
  return {std::string(kKind), restore, methodsOf<Filter, Next>(), true};
}

ObjectImage image(InodeId inode, Spec spec) {
  return {std::string(kKind), encodeRecord(State{inode, std::move(spec)})};
}

}  // namespace abacus::filter
