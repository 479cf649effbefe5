#pragma once

#include <functional>
#include <string>
#include <string_view>

#include "fs/client/pin.h"
#include "rpc/task/result.h"
#include "volume/report.h"

// How a command talks to the mount that a path is in. The calls block, may be made from any thread,
// and need no credential: the kernel says who is asking. Errors name the cause.
namespace abacus::control {

// What a report has besides the mount's own objects. See StatusReport.
enum class Scope : uint8_t { kMount, kVolume, kExplained };
constexpr Scope lastOf(Scope) { return Scope::kExplained; }

// Covers the objects at and under `path`. Answers for a mount's root even if no server does, except
// for the whole volume, which is only for root and the mount's owner.
Result<StatusReport> status(const std::string& path, Scope scope = Scope::kMount);

// `kind` is an object's kind or "all". Returns once the live objects have moved. Only for root and
// the mount's owner.
Status pin(const std::string& path, const std::string& kind, Place place);
// Like pin(), but stores the pin in the directory, where every client follows it.
Status setDirectoryPin(const std::string& path, const std::string& kind, Place place);

// A template in its plain form, such as cache,raid:2+1.
Result<std::string> getTemplate(const std::string& path);
Status setTemplate(const std::string& path, const std::string& text);

// Makes all that was written through the mount durable.
Status syncMount(const std::string& path);

}  // namespace abacus::control
