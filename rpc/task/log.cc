#include "rpc/task/log.h"

#include <spdlog/logger.h>
#include <spdlog/sinks/base_sink.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <cstdio>
#include <cstdlib>
#include <mutex>

namespace abacus {
namespace {

void writeToStandardError(std::string_view line) {
  std::fwrite(line.data(), 1, line.size(), stderr);
}

std::atomic<void (*)(std::string_view)> logOutput = writeToStandardError;

class LogSink final : public spdlog::sinks::base_sink<std::mutex> {
  void sink_it_(const spdlog::details::log_msg& message) override {
    spdlog::memory_buf_t line;
    formatter_->format(message, line);
    logOutput.load()({line.data(), line.size()});
  }
  void flush_() override {}
};

spdlog::logger makeLogger() {
  spdlog::logger logger("abacus", std::make_shared<LogSink>());
  logger.set_pattern("%Y-%m-%d %H:%M:%S.%e %l: %v");
  if (const char* level = std::getenv("ABACUS_LOG")) {
    logger.set_level(std::min(spdlog::level::from_str(level), spdlog::level::critical));
  }
  return logger;
}

}  // namespace

void redirectLog(void (*write)(std::string_view line)) { logOutput = write; }

void writeLog(Severity severity, std::string_view line) {
  static spdlog::logger logger = makeLogger();
  constexpr std::array kLevels = {spdlog::level::debug, spdlog::level::info, spdlog::level::warn,
                                  spdlog::level::critical};
  const auto level = kLevels[static_cast<size_t>(severity)];
  if (logger.should_log(level)) logger.log(level, spdlog::string_view_t(printable(line)));
}

}  // namespace abacus
