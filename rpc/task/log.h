#pragma once

#include <string_view>

#include "rpc/task/text.h"

namespace abacus {

enum class Severity { kDebug, kInfo, kWarning, kFatal };

// Writes one line to standard error, made printable. Callable from any thread.
// ABACUS_LOG=debug|info|warning|off in the environment sets the least severity shown (info).
void writeLog(Severity severity, std::string_view line);
// From now on `write` gets each finished line, in place of standard error. One call runs at a time.
void redirectLog(void (*write)(std::string_view line));

template <typename... Parts>
void logDebug(const Parts&... parts) {
  writeLog(Severity::kDebug, concat(parts...));
}
template <typename... Parts>
void logInfo(const Parts&... parts) {
  writeLog(Severity::kInfo, concat(parts...));
}
template <typename... Parts>
void logWarning(const Parts&... parts) {
  writeLog(Severity::kWarning, concat(parts...));
}

}  // namespace abacus
