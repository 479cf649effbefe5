#include "objects/filter/copy.h"

#include <algorithm>

#include "objects/cache/protocol.h"
#include "runtime/handle.h"

namespace abacus::copy {
namespace {

// A call to Copy ends after this long, so that the stack can move between calls. On a host each
// call ends with a sync, so it is given longer.
constexpr Duration kCopyCallTime = 40ms;
constexpr Duration kHostedCopyCallTime = 400ms;

class Copier final : public MobileObject {
 public:
  Copier(Clock& clock, Handle& below) : clock_(clock), below_(below) {}

  std::string checkpoint() const override { return {}; }
  uint64_t memoryBytes() const override { return sizeof *this; }

  Answer<Copy> handle(Copy request) {
    const Instant deadline =
        clock_.now() + (request.id.empty() ? kCopyCallTime : kHostedCopyCallTime);
    uint64_t copied = 0;
    file::Sync sync{request.target};
    while (copied < request.range.length && (copied == 0 || clock_.now() < deadline)) {
      const file::Read read{
          request.source,
          {request.range.offset + copied, std::min(kMiB, request.range.length - copied)}};
      file::Write write{{}, request.target, request.targetOffset + copied};
      write.dropPrivileges = request.dropPrivileges;
      write.data = CO_TRY(co_await below_.call(read));
      if (write.data.empty()) break;
      copied += write.data.size();
      const file::Written written = CO_TRY(co_await below_.call(std::move(write)));
      if (!sync.lossesBefore) sync.lossesBefore = written.losses;
      co_await yield();
    }
    if (copied != 0 && !request.id.empty()) CO_TRY(co_await below_.call(sync));
    co_return copied;
  }

 private:
  Clock& clock_;
  Handle& below_;
};

}  // namespace

ObjectType objectType(Clock& clock) {
  return {std::string(kKind),
          [&clock](const std::string&, Handle& below) -> Result<std::unique_ptr<MobileObject>> {
            return std::unique_ptr<MobileObject>(std::make_unique<Copier>(clock, below));
          },
          methodsOf<Copier, Copy>()};
}

}  // namespace abacus::copy
