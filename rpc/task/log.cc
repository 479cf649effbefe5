#include "rpc/task/log.h"

#include <spdlog/logger.h>
#include <spdlog/sinks/stdout_sinks.h>

#include <algorithm>
#include <array>
#include <cstdlib>

namespace abacus {
namespace {

spdlog::logger makeLogger() {
  spdlog::logger logger("abacus", std::make_shared<spdlog::sinks::stderr_sink_mt>());
  logger.set_pattern("%Y-%m-%d %H:%M:%S.%e %l: %v");
  if (const char* level = std::getenv("ABACUS_LOG")) {
    logger.set_level(std::min(spdlog::level::from_str(level), spdlog::level::critical));
  }
  return logger;
}

}  // namespace

void writeLog(Severity severity, std::string_view line) {
  static spdlog::logger logger = makeLogger();
  constexpr std::array kLevels = {spdlog::level::debug, spdlog::level::info, spdlog::level::warn,
                                  spdlog::level::critical};
  const auto level = kLevels[static_cast<size_t>(severity)];
  if (logger.should_log(level)) logger.log(level, spdlog::string_view_t(printable(line)));
}

}  // namespace abacus
