#include "objects/filter/filter.h"

#include <deque>

#include "objects/cache/protocol.h"
#include "objects/filter/checkpoints.h"
#include "rpc/task/text.h"
#include "runtime/handle.h"

namespace abacus::filter {
namespace {

constexpr uint64_t kReadBytes = 512 * kKiB;
// A call to Next ends after this much output or time, so that the stack can move between calls and
// the caller sees progress.
constexpr size_t kOutputBytes = kMiB;
constexpr Duration kCallTime = 40ms;
constexpr size_t kMostMarks = 4;

// The filter's checkpoint holds no data, only a Mark at or before any output that the caller may
// still ask for. A restored filter runs on from that mark, and drops the output that the caller
// already has.
class Filter final : public MobileObject {
 public:
  Filter(Clock& clock, Handle& below, TransformMaker make, FilterState state)
      : clock_(clock),
        below_(below),
        make_(std::move(make)),
        inode_(state.inode),
        spec_(std::move(state.spec)) {}

  Status startFrom(Mark mark) {
    if (!mark.finished) transform_ = TRY(make_(spec_, mark.transform));
    now_ = mark;
    marks_ = {std::move(mark)};
    input_.clear();
    refused_ = 0;
    output_ = {};
    failure_.reset();
    return Done{};
  }

  std::string checkpoint() const override {
    return encodeRecord(FilterState{inode_, spec_, marks_.front()});
  }

  uint64_t memoryBytes() const override {
    return sizeof *this + input_.capacity() + output_.size() +
           (transform_ ? transform_->memoryBytes() : 0);
  }

  Answer<Next> handle(Next request) {
    const auto turn = co_await turn_.acquire();
    if (request.offset < outputStart()) {
      CO_TRY(startFrom(marks_.front().output <= request.offset ? marks_.front() : Mark{}));
    }
    const Instant deadline = clock_.now() + kCallTime;
    dropBefore(request.offset);
    while (!now_.finished && !failure_ && output_.size() < kOutputBytes) {
      const Status stepped = co_await step();
      if (!stepped) failure_ = stepped.error();
      dropBefore(request.offset);
      if (clock_.now() >= deadline) break;
    }
    // What came before a failure is handed over first.
    if (failure_ && output_.empty()) co_return *std::exchange(failure_, std::nullopt);

    Output reply{output_.slice(0, 2 * kOutputBytes), now_.records,
                 inode_ ? now_.input : filePosition_};
    reply.finished = now_.finished && reply.data.size() == output_.size();
    leaveMark(request.keepFrom.value_or(request.offset + reply.data.size()));
    if (reply.finished) output_ = {};
    co_return reply;
  }

 private:
  uint64_t outputStart() const { return now_.output - output_.size(); }

  void dropBefore(uint64_t offset) { output_ = output_.slice(offset - outputStart()); }

  void leaveMark(uint64_t keepFrom) {
    marks_.push_back(now_);
    while (marks_.size() > 1 && marks_[1].output <= keepFrom) marks_.pop_front();
    if (marks_.size() > kMostMarks) marks_.erase(marks_.begin() + 1);
  }

  // Returns whether the input has ended.
  Task<Result<bool>> fetch() {
    const uint64_t offset = now_.input + input_.size();
    Output piece;
    if (inode_) {
      const file::Read read{*inode_, {offset, kReadBytes}};
      piece.data = CO_TRY(co_await below_.call(read));
      piece.finished = piece.data.size() < kReadBytes;
    } else {
      const Next next{offset, marks_.front().input};
      piece = CO_TRY(co_await below_.call(next));
      filePosition_ = piece.position;
    }
    for (const Bytes& part : piece.data.pieces()) input_ += part.view();
    co_return piece.finished;
  }

  Task<Status> step() {
    const bool last = CO_TRY(co_await fetch());
    const uint64_t most = transform_->mostRecordBytes();
    // Offering a long record again for every small addition would take quadratic time.
    if (!last && input_.size() <= std::min<uint64_t>(2 * refused_, most)) co_return Done{};

    std::string yielded;
    const size_t used = CO_TRY(co_await transform_->process(input_, last, yielded));
    input_.erase(0, used);
    refused_ = input_.size();
    output_.append(Bytes::copyOf(yielded));
    now_ = {now_.input + used, now_.output + yielded.size(), transform_->checkpoint(),
            transform_->records(), last || transform_->done()};
    if (now_.finished) {
      transform_.reset();
      std::string().swap(input_);
    } else if (input_.size() > most) {
      co_return Error{EOVERFLOW, concat("a line or record is longer than the limit of ",
                                        most / kMiB, " MiB for the filter ", spec_.name)};
    }
    co_await yield();
    co_return Done{};
  }

  Clock& clock_;
  Handle& below_;
  const TransformMaker make_;
  const std::optional<InodeId> inode_;
  const Spec spec_;
  Semaphore turn_;

  std::unique_ptr<Transform> transform_;
  Mark now_;
  // The marks that a checkpoint or a repeated Next may go back to, oldest first.
  std::deque<Mark> marks_;
  std::string input_;
  // How much of input_ the transform left unconsumed when it was last offered.
  size_t refused_ = 0;
  // Output that the caller has not yet passed. It ends at the offset now_.output.
  Chain output_;
  uint64_t filePosition_ = 0;
  std::optional<Error> failure_;
};

}  // namespace

ObjectType objectType(Clock& clock, std::string kind, TransformMaker make) {
  const auto restore = [&clock, make](const std::string& checkpoint,
                                      Handle& below) -> Result<std::unique_ptr<MobileObject>> {
    const FilterState state = TRY(decodeRecord<FilterState>(checkpoint));
    auto filter = std::make_unique<Filter>(clock, below, make, state);
    TRY(filter->startFrom(state.mark));
    return std::unique_ptr<MobileObject>(std::move(filter));
  };
  return {std::move(kind), restore, methodsOf<Filter, Next>(), true};
}

std::vector<ObjectImage> images(InodeId inode, const std::vector<Spec>& specs) {
  std::vector<ObjectImage> objects;
  for (const Spec& spec : specs) {
    const FilterState state{objects.empty() ? std::optional(inode) : std::nullopt, spec};
    objects.insert(objects.begin(),
                   {isBuiltIn(spec.name) ? std::string(kKind) : spec.name, encodeRecord(state)});
  }
  return objects;
}

}  // namespace abacus::filter
