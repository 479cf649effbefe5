#include "objects/nearby/nearby.h"

#include "runtime/handle.h"

namespace abacus::nearby {
namespace {

class NearbyObject final : public MobileObject {
 public:
  NearbyObject(Copies& copies, Handle& below) : copies_(copies), below_(below) {}

  template <typename Request>
  Answer<Request> handle(Request request) {
    return below_.call(std::move(request));
  }

  Answer<content::Read> handle(content::Read request) {
    const Range range = request.range;
    if (!copies_.any()) co_return co_await below_.call(std::move(request));
    content::ReadExtents sparse{std::move(request.layout), range, request.scope};
    const store::Sparse data = CO_TRY(co_await handle(std::move(sparse)));
    co_return store::fill(data, range);
  }

  Answer<content::ReadExtents> handle(content::ReadExtents request) {
    if (copies_.helps(request.layout, request.scope)) {
      const Copies::Source source = [this](content::ReadVersioned read) {
        return below_.call(std::move(read));
      };
      Result<store::Sparse> data = co_await copies_.read(request, source);
      // The raid object may be on a server that is too old to give versions.
      if (data.code() != EPROTO) co_return std::move(data);
    }
    const InodeId file = request.layout.content.inode;
    const Instant began = copies_.now();
    store::Sparse data = CO_TRY(co_await below_.call(std::move(request)));
    copies_.noteServerRead(file, began, store::bytesIn(store::rangesOf(data)));
    co_return std::move(data);
  }

  std::string checkpoint() const override { return {}; }
  uint64_t memoryBytes() const override { return sizeof *this; }

 private:
  Copies& copies_;
  Handle& below_;
};

}  // namespace

ObjectType objectType(Copies& copies) {
  const auto restore = [&copies](const std::string& /*state*/,
                                 Handle& below) -> Result<std::unique_ptr<MobileObject>> {
    if (!below.answers<content::ReadVersioned>())
      return Error{EINVAL, "a nearby object needs a raid object below it"};
    return std::unique_ptr<MobileObject>(std::make_unique<NearbyObject>(copies, below));
  };
  return {std::string(kKind), restore,
          methodsOf<NearbyObject, content::Read, content::ReadExtents, content::Write,
                    content::Offer, content::Zero, content::FindData, content::Unshare>()};
}

}  // namespace abacus::nearby
