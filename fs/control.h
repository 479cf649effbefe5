#pragma once

#include <functional>
#include <string>
#include <string_view>

#include "fs/report.h"
#include "rpc/result.h"

// How a command talks to the mount that a path is in. The calls block, may be made from any thread,
// and need no credential: the kernel says who is asking. Errors name the cause.
namespace abacus::control {

// Covers the objects at and under `path`. Answers for a mount's root even if no server does.
Result<StatusReport> status(const std::string& path);

// `kind` is an object's kind or "all", and `place` is client, server or auto. Returns once the live
// objects have moved. Only for root and the mount's owner.
Status pin(const std::string& path, const std::string& kind, const std::string& place);

// A template in its plain form, such as cache,raid:2+1.
Result<std::string> getTemplate(const std::string& path);
Status setTemplate(const std::string& path, const std::string& text);

// Makes all that was written through the mount durable.
Status syncMount(const std::string& path);

}  // namespace abacus::control
