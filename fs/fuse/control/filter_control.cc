#include "fs/fuse/control/filter_control.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <memory>

#include "fs/fuse/control/protocol.h"
#include "rpc/system/os.h"
#include "rpc/task/text.h"
#include "rpc/wire/codec.h"

namespace abacus::control {
namespace {

Result<std::unique_ptr<FilterPacket>> packetOf(const std::string& encoded) {
  auto packet = std::make_unique<FilterPacket>();
  if (encoded.size() > packet->data.size()) {
    return Error{EINVAL, concat("the filter's arguments are longer than the limit of ",
                                packet->data.size(), " bytes")};
  }
  packet->size = static_cast<uint16_t>(encoded.copy(packet->data.data(), encoded.size()));
  return packet;
}

Result<std::string_view> exchangePacket(int descriptor, unsigned command, FilterPacket& packet) {
  if (ioctl(descriptor, command, &packet) != 0) {
    if (errno == ENOTTY || errno == EINVAL) return Error{ENOTTY, "not in an AbacusFS mount"};
    return Error{errno};
  }
  const std::string_view data(packet.data.data(), packet.size);
  if (packet.error != 0) return Error{packet.error, std::string(data)};
  return data;
}

Status requestView(const Descriptor& source, const std::string& path, const ViewRequest& request) {
  const auto packet = TRY(packetOf(encodeRecord(request)));
  const Result<std::string_view> reply = exchangePacket(source.get(), kMakeView, *packet);
  if (reply.code() == ENOTTY) return Error{ENOTTY, path + " is not in an AbacusFS mount"};
  if (!reply) return reply.error();
  return Done{};
}

}  // namespace

Result<uint64_t> runFilters(int descriptor, const std::vector<filter::Spec>& filters,
                            const FilterSink& sink) {
  const auto packet = TRY(packetOf(encodeRecord(filters)));
  for (unsigned command = kStartFilter; packet->finished == 0; command = kReadFilter) {
    const std::string_view output = TRY(exchangePacket(descriptor, command, *packet));
    sink(output, packet->position);
  }
  return packet->records;
}

Result<uint64_t> warm(int descriptor, const FilterSink& sink) {
  for (uint64_t position = 0, fetched = 0;;) {
    const auto packet = TRY(packetOf(encodeRecord(position)));
    TRY(exchangePacket(descriptor, kWarm, *packet));
    fetched += packet->records;
    position = packet->position;
    sink({}, position);
    if (packet->finished != 0) return fetched;
  }
}

Status makeView(const std::string& source, const std::string& name,
                const std::vector<filter::Spec>& filters) {
  const Descriptor input(open(source.c_str(), O_RDONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC));
  struct stat from {};
  struct stat to {};
  if (!input || fstat(input.get(), &from) != 0) return systemError(source);
  if (!S_ISREG(from.st_mode)) return Error{EINVAL, source + " is not a regular file"};
  TRY(requestView(input, source, {filters}));

  const Descriptor view(
      open(name.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, from.st_mode & 0444));
  if (!view) return systemError(name);
  Status made = Error{EXDEV, concat(name, " must be in the same mount as ", source)};
  if (fstat(view.get(), &to) == 0 && to.st_dev == from.st_dev) {
    made = requestView(input, source, {filters, InodeId{to.st_ino}});
  }
  if (!made) unlink(name.c_str());
  return made;
}

}  // namespace abacus::control
