#include "rpc/system/processor_gauge.h"

#include <algorithm>
#include <cmath>
#include <cstdlib>
#include <ctime>

#include "rpc/system/os.h"
#include "rpc/task/environment.h"
#include "rpc/task/text.h"

namespace abacus {
namespace {

constexpr Duration kLongTurn = 200us;
constexpr int kTurnsTimed = 8;
constexpr Duration kLeastLoadInterval = 50ms;
constexpr Duration kLoadMemory = 200ms;
constexpr Duration kLeastTimedCpu = 2ms;
constexpr Duration kQuotaLifetime = 1s;
constexpr int kCalibrations = 16;
constexpr int kCalibrationSteps = 20000;
// What those steps take on the reference core.
constexpr Duration kReferenceTime = 80us;

Duration threadCpuTime() {
  timespec time{};
  clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
  return std::chrono::seconds(time.tv_sec) + Duration(time.tv_nsec);
}

// Each step needs the one before, so the time follows the core's clock and little else.
double measureSpeed() {
  Duration best = Duration::max();
  for (int attempt = 0; attempt < 2; ++attempt) {
    const Duration start = threadCpuTime();
    auto value = static_cast<uint64_t>(start.count());
    for (int step = 0; step < kCalibrationSteps; ++step) value = SeededRandom(value).next();
    asm volatile("" : : "r"(value) : "memory");
    best = std::min(best, threadCpuTime() - start);
  }
  return std::clamp(seconds(kReferenceTime) / seconds(best + 1ns), 0.1, 10.0);
}

std::string textOf(const std::string& path) {
  Result<std::string> text = readFile(path, 64 * kKiB);
  return text ? text.take() : "";
}

// "max" and -1 mean no quota.
double quotaOfGroup(const std::string& directory, bool unified) {
  const std::string text =
      unified ? textOf(directory + "/cpu.max")
              : textOf(directory + "/cpu.cfs_quota_us") + textOf(directory + "/cpu.cfs_period_us");
  char* rest = nullptr;
  const double allowed = std::strtod(text.c_str(), &rest);
  const double period = std::strtod(rest, nullptr);
  return allowed > 0 && period > 0 ? allowed / period : 1;
}

// Each line is NUMBER:CONTROLLERS:PATH, and a group's ancestors limit it too.
double readQuota() {
  double quota = 1;
  for (const std::string& line : split(textOf("/proc/self/cgroup"), '\n')) {
    const size_t first = line.find(':');
    const size_t second = line.find(':', first + 1);
    if (second == std::string::npos) continue;
    const std::string controllers = concat(',', line.substr(first + 1, second - first - 1), ',');
    const bool unified = controllers == ",,";
    if (!unified && controllers.find(",cpu,") == std::string::npos) continue;
    std::string directory = unified ? "/sys/fs/cgroup" : "/sys/fs/cgroup/cpu";
    quota = std::min(quota, quotaOfGroup(directory, unified));
    for (const std::string& part : split(line.substr(second + 1), '/')) {
      directory += '/' + part;
      quota = std::min(quota, quotaOfGroup(directory, unified));
    }
  }
  return quota;
}

}  // namespace

void ProcessorGauge::beginTurn() {
  if (turnsToTime_ == 0) return;
  --turnsToTime_;
  cpuAtStart_ = threadCpuTime();
}

void ProcessorGauge::endTurn(Duration length) {
  busy_ += length;
  if (cpuAtStart_) {
    timedLength_ += length;
    timedCpu_ += threadCpuTime() - *cpuAtStart_;
    cpuAtStart_.reset();
  }
  if (length > kLongTurn) turnsToTime_ = kTurnsTimed;
}

double ProcessorGauge::quota(Instant now) {
  if (now - quotaReadAt_ > kQuotaLifetime) {
    quotaReadAt_ = now;
    load_.quota = readQuota();
  }
  return load_.quota;
}

ProcessorLoad ProcessorGauge::load(Instant now) {
  const Duration elapsed = now - measuredAt_;
  if (elapsed < kLeastLoadInterval) return load_;
  measuredAt_ = now;
  quota(now);
  // A core that has just woken runs slowly, so the best of several tries counts.
  if (calibrations_ < kCalibrations) {
    load_.speed = std::max(calibrations_++ == 0 ? 0 : load_.speed, measureSpeed());
  }
  const double weight = 1 - std::exp(-seconds(elapsed) / seconds(kLoadMemory));
  const double busy = seconds(std::exchange(busy_, {})) / seconds(elapsed);
  const double stretch =
      timedCpu_ < kLeastTimedCpu ? 1 : std::max(seconds(timedLength_) / seconds(timedCpu_), 1.0);
  timedLength_ = timedCpu_ = {};
  load_.busy += weight * (std::min(busy, 1.0) - load_.busy);
  load_.stretch += weight * (stretch - load_.stretch);
  return load_;
}

}  // namespace abacus
