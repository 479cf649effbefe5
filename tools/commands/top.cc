#include <sys/ioctl.h>
#include <unistd.h>

#include <algorithm>
#include <chrono>
#include <map>
#include <memory>
#include <thread>

#include "fs/fuse/control/control.h"
#include "tools/cli/command.h"
#include "tools/daemon/mountpoint.h"
#include "tools/output/status_format.h"
#include "tools/output/table.h"

namespace abacus::tools {
namespace {

constexpr size_t kPipedStacks = 20;
// The lines of the screen that are not stacks: the summary, the headings and the recent moves.
constexpr size_t kOtherLines = 12;

struct TopOptions {
  std::string path;
  bool all = false;
  uint64_t intervalMs = 1000;
  uint64_t count = 0;
};

// Each stack's objects, by client and stack.
using Snapshot = std::map<std::pair<SessionId, uint64_t>, std::vector<ObjectReport>>;

Snapshot snapshotOf(const StatusReport& report) {
  Snapshot stacks;
  for (const ClientReport* client : clientsOf(report)) {
    for (ObjectReport object : client->objects) {
      object.path = labelOf(report, *client, object.path);
      stacks[{client->session, object.stack}].push_back(std::move(object));
    }
  }
  return stacks;
}

struct StackLine {
  double bytesPerSecond = 0;
  Row row;
};

// An edge is drawn as -RATE->, or as =RATE=> where it crosses the client's link.
StackLine lineOf(const std::vector<ObjectReport>& objects, std::vector<ObjectReport> before,
                 double elapsed) {
  before.resize(objects.size());
  const auto rate = [elapsed](uint64_t now, uint64_t earlier) {
    return static_cast<double>(now - std::min(now, earlier)) / elapsed;
  };
  StackLine line;
  std::string chain;
  const auto addEdge = [&](double bytesPerSecond, bool crosses, const std::string& target) {
    const char stroke = crosses ? '=' : '-';
    line.bytesPerSecond += bytesPerSecond;
    chain +=
        concat(chain.empty() ? "" : " ", stroke, formatRate(bytesPerSecond), stroke, "> ", target);
  };
  double cpu = 0;
  double anchored = 0;
  std::string copies;
  for (size_t level = 0; level < objects.size(); ++level) {
    const ObjectReport& object = objects[level];
    const ObjectReport& earlier = before[level];
    addEdge(rate(object.bytesIn + object.bytesOut, earlier.bytesIn + earlier.bytesOut),
            !object.host.empty() && (level == 0 || objects[level - 1].host.empty()), object.kind);
    cpu += rate(object.cpuNs, earlier.cpuNs) / 1e9;
    anchored += rate(object.anchoredBytes, earlier.anchoredBytes);
    if (!object.read) continue;
    const ReadSources had = earlier.read.value_or(ReadSources());
    if (object.read->disk > had.disk)
      copies += ", disk " + formatRate(rate(object.read->disk, had.disk));
    if (object.read->clients > had.clients)
      copies += ", clients " + formatRate(rate(object.read->clients, had.clients));
  }
  const std::string& host = objects.back().host;
  addEdge(anchored, host.empty(), objects.back().kind == "directory" ? "catalog" : "stores");
  line.row = {formatPercent(cpu), formatPercent(rate(objects[0].stallNs, before[0].stallNs) / 1e9),
              host.empty() ? "-" : host, chain + copies, objects[0].path};
  return line;
}

std::string stackTable(const Snapshot& now, Snapshot before, double elapsed, size_t most) {
  std::vector<StackLine> lines;
  for (const auto& [key, objects] : now) lines.push_back(lineOf(objects, before[key], elapsed));
  std::stable_sort(lines.begin(), lines.end(), [](const StackLine& left, const StackLine& right) {
    return left.bytesPerSecond > right.bytesPerSecond;
  });
  lines.resize(std::min(lines.size(), most));
  std::vector<Row> rows{{"CPU", "STALL", "HOST", "STACK (= crosses the client's link)", "PATH"}};
  for (StackLine& line : lines) rows.push_back(std::move(line.row));
  return lines.empty() ? "\nNo stack is in use.\n" : formatTable(std::move(rows));
}

Status runTop(TopOptions options) {
  using SteadyClock = std::chrono::steady_clock;
  if (options.path.empty()) options.path = TRY(defaultMountPath());
  const control::Scope scope = options.all ? control::Scope::kVolume : control::Scope::kMount;
  StatusReport report = TRY(control::status(options.path, scope));
  Snapshot before = snapshotOf(report);
  SteadyClock::time_point takenAt = SteadyClock::now();
  for (uint64_t frame = 0; options.count == 0 || frame < options.count; ++frame) {
    // The first frame comes sooner, so that the screen is not left empty.
    const uint64_t pauseMs = std::min(options.intervalMs, frame == 0 ? 250 : UINT64_MAX);
    std::this_thread::sleep_for(std::chrono::milliseconds(pauseMs));
    report = TRY(control::status(options.path, scope));
    const Duration elapsed = SteadyClock::now() - std::exchange(takenAt, SteadyClock::now());
    const Snapshot now = snapshotOf(report);
    winsize screen{};
    const bool terminal = ioctl(STDOUT_FILENO, TIOCGWINSZ, &screen) == 0;
    const size_t most = screen.ws_row > kOtherLines ? screen.ws_row - kOtherLines : kPipedStacks;
    const std::string text = concat(
        summaryLines(report), stackTable(now, std::exchange(before, now), seconds(elapsed), most),
        moveTable(report));
    // Clears the screen, and keeps long lines from wrapping while they are written.
    TRY(print(terminal ? concat("\x1b[H\x1b[J\x1b[?7l", text, "\x1b[?7h") : text + '\n'));
  }
  return Done{};
}

}  // namespace

Command topCommand() {
  using enum Parameter::Count;
  const auto options = std::make_shared<TopOptions>();
  return {"top",
          "Show the busiest stacks under PATH, live: their cuts, traffic, CPU and moves.",
          {{"PATH", kOptional, into(options->path),
            "A path in a mount (default: the working directory, or the only mount)"},
           flag("-a,--all", options->all, "Cover every client of the volume"),
           {"--interval", kOptional, numberInto(options->intervalMs, 50, 3'600'000),
            "Between updates (default: 1000)", "MILLISECONDS"},
           {"-n,--count", kOptional, numberInto(options->count, 1, UINT64_MAX),
            "Stop after so many updates", "N"}},
          [options] { return exitStatusOf(runTop(*options)); }};
}

}  // namespace abacus::tools
