// Makes the calls on standard input through libabacus, and answers each with one line: an errno,
// then any result. It connects to the manager that its argument names.

#include <abacusfs/volume.h>

#include <iostream>
#include <iterator>
#include <optional>
#include <sstream>

namespace {

std::string stream(const abacusfs::Volume& volume, const std::vector<std::string>& words) {
  abacusfs::Filters filters;
  for (std::size_t i = 2; i + 1 < words.size(); i += 2)
    filters.push_back({words[i], {words[i + 1]}});
  abacusfs::Records records = volume.stream({words.at(1)}, filters);
  std::string all;
  while (const auto record = records.next()) all.append(record->text).append("|");
  return all;
}

std::string describe(const abacusfs::Outcome& outcome) {
  std::string text = outcome.applied ? "applied|" : "refused|";
  for (const auto& [kind, path] : outcome.conflicts)
    text += std::to_string(static_cast<int>(kind)) + ':' + path + '|';
  return text;
}

std::string performVersions(const abacusfs::Volume& volume, const std::vector<std::string>& words,
                            std::optional<abacusfs::Transaction>& transaction) {
  const std::string& call = words.at(0);
  const std::string& path = words.at(1);
  const std::string& last = words.back();
  std::string result;
  if (call == "snapshot") volume.createSnapshot(path, last);
  if (call == "delete") volume.deleteSnapshot(path, last);
  if (call == "restore") volume.restoreSnapshot(path, last);
  if (call == "fork") volume.fork(path, last);
  if (call == "quota") volume.setQuota(path, {std::stoull(last), std::nullopt});
  if (call == "merge") result = describe(volume.merge(path, abacusfs::Prefer{std::stoi(last)}));
  if (call == "begin") result = transaction.emplace(volume.begin(path)).path();
  if (call == "commit") result = describe(transaction.value().commit());
  if (call == "abort") transaction.value().abort();
  if (call == "drop") transaction.reset();
  if (call == "snapshots") {
    for (const auto& each : volume.snapshots(path))
      result += each.name + ':' + std::to_string(each.takenBy) + '|';
  }
  if (call == "diff") {
    for (const auto& each : volume.diff(path, last))
      result += std::to_string(static_cast<int>(each.kind)) + ':' + each.oldPath + each.path + '|';
  }
  if (call == "usage") {
    const abacusfs::Usage usage = volume.usage(path);
    for (const auto figure : {usage.bytes, usage.files, usage.snapshotBytes,
                              usage.quota.bytes.value_or(0), usage.quota.files.value_or(0)}) {
      result += std::to_string(figure) + '|';
    }
  }
  return result;
}

std::string perform(const abacusfs::Volume& volume, const std::vector<std::string>& words) {
  const std::string& call = words.at(0);
  const std::string& path = words.at(1);
  const std::string& last = words.back();
  std::string result;
  if (call == "mkdir") volume.mkdir(path, std::stoi(last));
  if (call == "chmod") volume.chmod(path, std::stoi(last));
  if (call == "rmdir") volume.rmdir(path);
  if (call == "unlink") volume.unlink(path);
  if (call == "rename") volume.rename(path, last);
  if (call == "link") volume.link(path, last);
  if (call == "symlink") volume.symlink(path, last);
  if (call == "open") volume.open(path, std::stoi(last));
  if (call == "write") volume.open(path, O_WRONLY | O_CREAT).write(0, last);
  if (call == "pin") volume.pin(path, last, abacusfs::Place::kServer);
  if (call == "readlink") result = volume.readlink(path);
  if (call == "stat") result = std::to_string(volume.stat(path).st_mode);
  if (call == "lstat") result = std::to_string(volume.lstat(path).st_mode);
  if (call == "stream") result = stream(volume, words);
  if (call == "read") {
    result.resize(100);
    result.resize(volume.open(path, O_RDONLY).read(0, result.data(), result.size()));
  }
  if (call == "list") {
    for (const auto& entry : volume.list(path)) result += entry.name + '|';
  }
  if (call == "warm") result = std::to_string(volume.warm(path));
  if (call == "sources") result = std::to_string(volume.readSources().disk);
  if (call == "problems") {
    for (const auto& each : volume.problems()) result += each + '|';
  }
  if (call == "sync") {
    const abacusfs::File file = volume.open(path, O_WRONLY);
    file.write(0, last);
    file.sync();
  }
  if (call == "placement") {
    for (const auto& each : volume.placement(path)) {
      result += each.kind + (each.server.empty() ? ":client|" : ":server|");
    }
  }
  return result;
}

}  // namespace

// driver MANAGERS [DISK_CACHE SHARE_CACHE LOCAL_LOG]
int main(int argc, char** argv) {
  const abacusfs::Volume volume =
      argc < 5 ? abacusfs::Volume::connect(argv[1])
               : abacusfs::Volume::connect(argv[1], "", {}, {argv[2], 16 << 20, argv[3], argv[4]});
  std::optional<abacusfs::Transaction> transaction;
  for (std::string line; std::getline(std::cin, line);) {
    std::istringstream text(line);
    const std::vector<std::string> words{std::istream_iterator<std::string>(text), {}};
    try {
      const std::string result =
          perform(volume, words) + performVersions(volume, words, transaction);
      std::cout << "0 " << result << std::endl;
    } catch (const abacusfs::Error& error) {
      std::cout << error.code() << ' ' << error.what() << std::endl;
    }
  }
}
