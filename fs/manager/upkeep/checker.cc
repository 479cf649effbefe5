#include "fs/manager/upkeep/checker.h"

#include <algorithm>

#include "fs/manager/upkeep/namespace_check.h"
#include "fs/manager/upkeep/share_check.h"
#include "objects/raid/inspector.h"
#include "objects/zstd/slots.h"
#include "rpc/task/text.h"
#include "volume/sharing.h"

namespace abacus::upkeep {
namespace {

constexpr size_t kMostRuns = 4;
constexpr size_t kMostFindings = 10'000;
constexpr size_t kMostFindingBytes = 4096;
// The work in flight follows the number of disks, since they do it.
constexpr size_t kStripesPerDisk = 4;
constexpr size_t kLeastStripesAtOnce = 16;
// A large file may take this part of it.
constexpr size_t kLargeFilesAtOnce = 2;
constexpr Duration kReportPause = 200ms;
constexpr Duration kForgottenAfter = 15s;
constexpr Duration kMostCheckWait = 10s;

struct Diagnosis {
  Condition condition = Condition::kSound;
  std::string detail;

  void add(Diagnosis other) {
    if (other.condition > condition) *this = std::move(other);
  }
};

void shorten(std::string& text) {
  if (text.size() > kMostFindingBytes) text.replace(0, text.size() - kMostFindingBytes, "...");
}

void keepWorst(std::vector<Finding>& findings) {
  std::stable_sort(findings.begin(), findings.end(),
                   [](const Finding& a, const Finding& b) { return a.condition > b.condition; });
  findings.resize(std::min(findings.size(), kMostFindings));
}

}  // namespace

class Checker::Run {
 public:
  Run(Parts parts, Mover& mover, uint64_t id, bool repair)
      : parts_(parts),
        mover_(mover),
        repair_(repair),
        stripesAtOnce_(
            std::max(kLeastStripesAtOnce, kStripesPerDisk * parts.sessions.map().servers.size())),
        dealer_(parts.engine.peers()),
        askedAt_(parts.clock().now()) {
    report_.id = id;
    tasks_.spawnUncharged(run());
  }

  bool forgotten() const { return parts_.clock().now() > askedAt_ + kForgottenAfter; }
  void stop() { tasks_.cancel(); }

  Answer<Check> report(uint64_t findingsSeen) {
    askedAt_ = parts_.clock().now();
    if (!outcome_) co_await ended_.waitFor(parts_.clock(), kReportPause);
    if (outcome_ && !*outcome_) co_return outcome_->error();
    CheckReport page = report_;
    size_t bytes = 0;
    for (size_t next = findingsSeen; page.finished && next < findings_.size(); ++next) {
      if (bytes > kMostFindingBytes) break;
      Finding& finding = page.findings.emplace_back(findings_[next]);
      shorten(finding.path);
      shorten(finding.detail);
      bytes += weigh(finding) + sizeof finding;
    }
    co_return page;
  }

 private:
  size_t stripesAtOnceOf(const Inode& file) const {
    return std::min<uint64_t>(1 + file.size / file.layout.fileBytesPerStripe(),
                              stripesAtOnce_ / kLargeFilesAtOnce);
  }
  Task<> run();
  Task<Status> checkAll();
  Task<Status> measure();
  Task<Status> checkFiles();
  Task<> checkFile(ScannedInode scanned, Semaphore::Permit slot);
  Task<Diagnosis> checkContent(const Inode& file);
  uint64_t soundUpTo(const ContentId& content, uint64_t stripe) const;
  Task<Diagnosis> checkStripe(const Inode& file, uint64_t stripe);
  Task<Diagnosis> tryReading(const Layout& layout, uint64_t stripe, uint64_t size);
  std::string describe(const Layout& layout, uint64_t stripe, raid::UnitSet units) const;
  void record(Finding finding);

  Parts parts_;
  Mover& mover_;
  bool repair_;
  const size_t stripesAtOnce_;
  raid::InspectionDealer dealer_;
  Instant askedAt_;
  CheckReport report_;
  std::vector<uint64_t> counts_ = std::vector<uint64_t>(kConditions);
  std::vector<Finding> findings_;
  // The shared stripes that have been found sound, and need not be read for each record.
  std::map<ContentId, store::Ranges> soundShared_;
  std::optional<Status> outcome_;
  WaitList ended_;
  TaskGroup tasks_;
};

Task<> Checker::Run::run() {
  Status outcome = co_await checkAll();
  outcome_ = std::move(outcome);
  ended_.wakeAll();
}

Task<Status> Checker::Run::checkAll() {
  co_await parts_.metadata.session().untilValid();
  CO_TRY(co_await measure());
  std::vector<Finding> inconsistent = CO_TRY(co_await checkNamespace(parts_, kMostFindings));
  for (Finding& finding : inconsistent) record(std::move(finding));
  inconsistent = CO_TRY(co_await checkShares(parts_.index, kMostFindings));
  for (Finding& finding : inconsistent) record(std::move(finding));
  CO_TRY(co_await checkFiles());
  keepWorst(findings_);
  CO_TRY(co_await addPaths(parts_, findings_));
  if (repair_) {
    Batch accepted;
    accepted.erase(makeKey(catalog::kUnsweptKey));
    parts_.index.write(accepted);
    parts_.sessions.members().setKeepsStrayUnits(false);
  }
  report_.counts = std::move(counts_);
  report_.finished = true;
  co_return Done{};
}

Task<Status> Checker::Run::measure() {
  for (InodeScan scan(parts_.index, true);;) {
    const std::vector<ScannedInode> page = CO_TRY(co_await scan.next());
    if (page.empty()) co_return Done{};
    for (const auto& [id, inode, key] : page) {
      if (!inode || !inode->isFile()) continue;
      ++report_.files;
      report_.bytes += dataBytesOf(*inode);
    }
  }
}

Task<Status> Checker::Run::checkFiles() {
  Semaphore slots(stripesAtOnce_);
  TaskGroup checks;
  for (InodeScan scan(parts_.index, true);;) {
    const std::vector<ScannedInode> page = CO_TRY(co_await scan.next());
    if (page.empty()) break;
    for (const ScannedInode& inode : page) {
      if (forgotten()) co_return Error{ECANCELED, "the check was given up"};
      if (!inode.record || !inode.record->isFile() || !validate(inode.record->layout)) continue;
      auto slot = co_await slots.acquire(stripesAtOnceOf(*inode.record));
      checks.spawn(checkFile(inode, std::move(slot)));
    }
  }
  co_await checks.join();
  co_return Done{};
}

Task<> Checker::Run::checkFile(ScannedInode scanned, Semaphore::Permit /*slot*/) {
  const InodeId inode = scanned.id;
  Inode file = std::move(*scanned.record);
  Diagnosis diagnosis;
  for (bool mayMove = repair_ && !scanned.isOld();;) {
    Diagnosis found = co_await checkContent(file);
    if (std::exchange(mayMove, false) && found.condition == Condition::kDegraded) {
      (void)co_await mover_.moveIfDue(inode);  // if it fails, the file stays degraded
    }
    // What was found counts only if the file still has that content.
    const auto value = parts_.index.get(scanned.key);
    const auto again = value && *value ? inodeInRecord(scanned.key, **value) : std::nullopt;
    const std::optional<Inode> now = again ? again->record : std::nullopt;
    if (!now || !validate(now->layout)) break;
    if (now->layout == file.layout || found.condition == Condition::kSound) {
      diagnosis.add(std::move(found));
      break;
    }
    if (repair_ && found.condition == Condition::kDegraded) {
      diagnosis = {Condition::kRepaired, "rebuilt on other servers"};
    }
    file = *now;
  }
  ++report_.filesDone;
  Finding finding{diagnosis.condition, inode, {}, std::move(diagnosis.detail)};
  if (scanned.isOld() && finding.condition != Condition::kSound)
    finding =
        co_await inSnapshot(parts_, std::move(finding), catalog::momentOfOldValue(scanned.key));
  record(std::move(finding));
}

uint64_t Checker::Run::soundUpTo(const ContentId& content, uint64_t stripe) const {
  const auto found = soundShared_.find(content);
  if (found == soundShared_.end()) return stripe;
  const auto next = std::partition_point(found->second.begin(), found->second.end(),
                                         [&](const Range& each) { return each.end() <= stripe; });
  return next != found->second.end() && next->offset <= stripe ? next->end() : stripe;
}

Task<Diagnosis> Checker::Run::checkContent(const Inode& file) {
  if (file.dataLost)
    co_return Diagnosis{Condition::kLost,
                        "its data was deleted or moved after the backup that was restored"};
  const uint64_t stripeBytes = file.layout.fileBytesPerStripe();
  Diagnosis diagnosis;
  for (std::optional<uint64_t> from = 0; from && *from * stripeBytes < file.size;) {
    const ContentPart* run = runAt(file.layout, *from);
    const ContentId content = contentOf(file.layout, *from);
    const uint64_t first = *from;
    if (const uint64_t end = run != nullptr ? soundUpTo(content, first) : first; end > first) {
      from = std::min(end, run->endStripe);
      report_.bytesDone += std::min(*from * stripeBytes, file.size) - first * stripeBytes;
      continue;
    }
    const auto listing =
        co_await within(parts_.clock(), kMostCheckWait, parts_.engine.list(file.layout, first));
    if (!listing) co_return Diagnosis{Condition::kUnavailable, "none of its servers answers"};
    if (!*listing) co_return Diagnosis{Condition::kLost, listing->error().describe()};
    from = (*listing)->next;
    const std::vector<store::ListedStripe>& stripes = (*listing)->stripes;
    for (size_t next = 0; next < stripes.size() && !forgotten();) {
      const Instant began = parts_.clock().now();
      std::vector<Task<Diagnosis>> checks;
      for (; next < stripes.size() && checks.size() < stripesAtOnceOf(file); ++next) {
        const uint64_t start = stripes[next].number * stripeBytes;
        if (start >= file.size || !stripes[next].mayHoldData()) continue;
        checks.push_back(checkStripe(file, stripes[next].number));
        report_.bytesDone += std::min(stripeBytes, file.size - start);
      }
      std::vector<Diagnosis> found = co_await all(std::move(checks));
      for (Diagnosis& each : found) diagnosis.add(std::move(each));
      co_await parts_.engine.peers().giveWay(began);
    }
    if (run != nullptr && from && diagnosis.condition == Condition::kSound) {
      store::Ranges& sound = soundShared_[content];
      sound.push_back({first, *from - first});
      sound = store::unite(std::move(sound));
    }
  }
  co_return diagnosis;
}

Task<Diagnosis> Checker::Run::checkStripe(const Inode& file, uint64_t stripe) {
  const Result<Layout> located = co_await parts_.engine.peers().locate(file.layout, stripe);
  if (!located) co_return Diagnosis{Condition::kLost, located.error().describe()};
  const Layout& layout = *located;
  const auto found = co_await dealer_.inspect(layout, stripe);
  if (!found) co_return Diagnosis{Condition::kUnavailable, found.error().describe()};
  const raid::UnitSet broken = found->stale | found->damaged;
  Diagnosis diagnosis;
  if ((broken | found->absent).count() > layout.parityUnits) {
    diagnosis = co_await tryReading(layout, stripe, file.size);
  } else if (repair_ && broken.any()) {
    const auto repaired = co_await within(parts_.clock(), kMostCheckWait,
                                          parts_.engine.repair(layout, stripe, broken));
    if (repaired && *repaired) diagnosis = {Condition::kRepaired, describe(layout, stripe, broken)};
  }
  if (diagnosis.condition != Condition::kRepaired && broken.any()) {
    const Condition condition = found->damaged.any() ? Condition::kDamaged : Condition::kDegraded;
    diagnosis.add({condition, describe(layout, stripe, broken)});
  }
  if (found->absent.any()) {
    diagnosis.add({Condition::kDegraded, describe(layout, stripe, found->absent)});
  }
  co_return diagnosis;
}

// Even with too many servers gone, a short file may have all its bytes in the units that are left.
Task<Diagnosis> Checker::Run::tryReading(const Layout& layout, uint64_t stripe, uint64_t size) {
  const uint64_t start = stripe * layout.fileBytesPerStripe();
  const Range range =
      zstd::slotsOf(layout, {start, std::min(layout.fileBytesPerStripe(), size - start)});
  const raid::Peers& peers = parts_.engine.peers();
  const auto isAway = [&](ServerId id) { return !peers.reachable(id) && !peers.lost(id); };
  if (std::any_of(layout.servers.begin(), layout.servers.end(), isAway)) {
    co_return Diagnosis{Condition::kUnavailable, "too many of its servers are down"};
  }
  const auto data =
      co_await within(parts_.clock(), kMostCheckWait, parts_.engine.read(layout, range, true));
  if (!data) co_return Diagnosis{Condition::kUnavailable, "too few of its servers answer"};
  if (!*data) co_return Diagnosis{Condition::kLost, data->error().describe()};
  co_return Diagnosis{};
}

std::string Checker::Run::describe(const Layout& layout, uint64_t stripe,
                                   raid::UnitSet units) const {
  std::string text = concat("at byte ", stripe * layout.fileBytesPerStripe(), " on");
  for (size_t unit = 0; unit < layout.servers.size(); ++unit) {
    const ServerInfo* server = parts_.sessions.map().find(layout.serverOf(stripe, unit));
    if (units[unit] && server != nullptr) text += ' ' + server->address;
  }
  return text;
}

void Checker::Run::record(Finding finding) {
  ++counts_[static_cast<size_t>(finding.condition)];
  if (finding.condition != Condition::kSound) findings_.push_back(std::move(finding));
  if (findings_.size() >= 2 * kMostFindings) keepWorst(findings_);
}

Checker::Checker(Parts parts, Mover& mover) : parts_(parts), mover_(mover) {
  parts_.endpoint.serve<Check>(Role::kAdmin, *this);
}

Checker::~Checker() = default;

void Checker::stop() {
  for (const auto& [id, run] : runs_) run->stop();
  runs_.clear();
}

Answer<Check> Checker::handle(Caller /*caller*/, Check request) {
  std::erase_if(runs_, [](const auto& entry) { return entry.second->forgotten(); });
  if (request.id == 0) {
    if (runs_.size() >= kMostRuns) co_return Error{EBUSY, "too many checks are running already"};
    request.id = parts_.metadata.session().endpoint().environment().random.next() | 1;
    runs_[request.id] = std::make_shared<Run>(parts_, mover_, request.id, request.repair);
  }
  if (!runs_.contains(request.id)) co_return Error{ESTALE, "the check was cut off; run it again"};
  const std::shared_ptr<Run> run = runs_[request.id];
  Result<CheckReport> report = co_await run->report(request.findingsSeen);
  if (!report || (report->finished && report->findings.empty())) runs_.erase(request.id);
  co_return std::move(report);
}

}  // namespace abacus::upkeep
