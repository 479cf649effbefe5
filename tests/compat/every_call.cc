// Makes every call of libabacus, and checks each field that crosses between a program and the
// library. It is compiled against a release's headers, so it may use only what the first one had.
//
//   every_call HOST:PORT CREDENTIAL PLUGIN_DIRECTORY

#include <abacusfs/volume.h>

#include <cerrno>
#include <cstdlib>
#include <iostream>

namespace {

using abacusfs::File;
using abacusfs::Volume;

#define EXPECT(condition) expect(condition, #condition)

void expect(bool holds, const char* condition) {
  if (holds) return;
  std::cerr << "every_call: it is not so that " << condition << '\n';
  std::_Exit(1);
}

std::string contentOf(const File& file) {
  std::string text(100, '\0');
  text.resize(file.read(0, text.data(), text.size()));
  return text;
}

std::string allOf(abacusfs::Records records) {
  abacusfs::Records moved = std::move(records);
  records = std::move(moved);
  std::string all;
  while (const auto record = records.next()) {
    all.append(std::to_string(record->file)).append(":").append(record->text).append("|");
  }
  return all;
}

void useFiles(const Volume& volume) {
  const File file = volume.open("/log", O_RDWR | O_CREAT, 0600, "cache,zstd,raid:1+0");
  file.write(0, "a 1\n");
  EXPECT(file.append("b 2\n") == 4);
  file.writeAsync(8, "a 3\nsurplus").get();
  file.truncate(12);
  file.sync();
  EXPECT(file.stat().st_size == 12 && file.stat().st_mode == (S_IFREG | 0600));
  char letter = 0;
  EXPECT(file.readAsync(4, &letter, 1).get() == 1 && letter == 'b');

  const File copy = volume.open("/copy", O_RDWR | O_CREAT);
  EXPECT(copy.copyFrom(file, 4, 0, 100) == 8 && contentOf(copy) == "b 2\na 3\n");
  EXPECT(volume.stack("/log") == "cache,zstd,raid:1+0");
  volume.setStack("/log", "cache,raid:1+0");
  EXPECT(volume.stack("/log") == "cache,raid:1+0");
}

void useNames(const Volume& volume) {
  volume.mkdir("/folder", 0700);
  volume.link("/log", "/folder/first");
  volume.rename("/folder/first", "/folder/hard");
  volume.symlink("hard", "/folder/soft");
  volume.chmod("/folder/hard", 0640);
  EXPECT(volume.readlink("/folder/soft") == "hard");
  EXPECT(volume.stat("/folder/soft").st_mode == (S_IFREG | 0640));
  EXPECT(S_ISLNK(volume.lstat("/folder/soft").st_mode));
  const std::vector<abacusfs::DirectoryEntry> entries = volume.list("/folder");
  EXPECT(entries.size() == 2 && entries[1].name == "soft" && entries[1].type == S_IFLNK);
  EXPECT(entries[0].inode == volume.stat("/log").st_ino);
  volume.unlink("/folder/hard");
  volume.unlink("/folder/soft");
  volume.rmdir("/folder");
  volume.sync();
  try {
    volume.stat("/folder");
    expect(false, "a missing path throws");
  } catch (const abacusfs::Error& error) {
    EXPECT(error.code() == ENOENT &&
           std::string(error.what()).find("/folder") != std::string::npos);
  }
}

void useFilters(const Volume& volume) {
  EXPECT(allOf(volume.stream({"/log", "/copy"}, {{"grep", {"b"}}})) == "0:b 2|1:b 2|");
  const abacusfs::StreamOptions byWord{abacusfs::Order::kAsTheyArrive, ' '};
  EXPECT(allOf(volume.open("/copy", O_RDONLY).stream({}, byWord)) == "0:b|0:2\na|0:3\n|");
  EXPECT(allOf(volume.stream({"/log"}, {{"tally", {"1"}}})) == "0:2 a|0:1 b|");
  volume.makeView("/log", "/view", {{"grep", {"-c", "a"}}});
}

void usePlacement(const Volume& volume) {
  const File file = volume.open("/placed", O_RDWR | O_CREAT);
  volume.pin("/placed", "cache", abacusfs::Place::kClient);
  volume.pin("/placed", "raid", abacusfs::Place::kServer);
  file.write(0, std::string(100'000, 'x'));
  file.sync();
  const std::vector<abacusfs::Placement> objects = volume.placement("/placed");
  EXPECT(objects.size() == 2);
  for (const abacusfs::Placement& each : objects) {
    EXPECT(each.path == "/placed" && each.pinned && each.refusal.empty());
    EXPECT(each.server == (each.kind == "raid" ? volume.address() : ""));
    if (each.kind == "cache") EXPECT(each.bytesIn >= 100'000 && each.bytesOut < 100'000);
  }
}

}  // namespace

int main(int argc, char** argv) {
  EXPECT(argc == 4);
  const Volume volume = Volume::connect(argv[1], argv[2], {16 << 20, {argv[3]}});
  EXPECT(volume.address() == argv[1]);
  useFiles(volume);
  useNames(volume);
  useFilters(volume);
  usePlacement(volume);
}
